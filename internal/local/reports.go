package local

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/rpc/wire"
)

// straggling is how long a node is waited for after another has answered, where the work can go on without it.
const straggling = 2 * time.Second

// Reports returns each node's report, made after it has caught up with the pool file. If some nodes do not answer,
// their reports are empty, and the error is that of the first.
func (p *Pool) Reports(ctx context.Context) ([]pool.Report, error) {
	reports, failures := p.askNodes(ctx, func() {})
	return reports, cmp.Or(failures...)
}

// PromptReports is Reports that does not wait for a frozen node, and fails only if no node answers.
func (p *Pool) PromptReports(ctx context.Context) ([]pool.Report, error) {
	return p.reportsWithin(ctx, straggling)
}

// reportsWithin waits for the first answer, and for the others no more than a while longer.
func (p *Pool) reportsWithin(ctx context.Context, while time.Duration) ([]pool.Report, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	reports, failures := p.askNodes(ctx, sync.OnceFunc(func() { time.AfterFunc(while, cancel) }))
	if slices.ContainsFunc(reports, answered) {
		return reports, nil
	}
	return reports, cmp.Or(failures...)
}

func answered(r pool.Report) bool { return r.StoreID != "" }

func (p *Pool) askNodes(ctx context.Context, onAnswer func()) ([]pool.Report, []error) {
	c, err := p.read()
	if err != nil {
		return nil, []error{err}
	}
	reports, failures := make([]pool.Report, c.Nodes), make([]error, c.Nodes)
	var calls sync.WaitGroup
	for node := range reports {
		calls.Go(func() {
			failures[node] = p.call(ctx, node, func(c *nodeClient) error {
				response, err := c.Report(ctx, &wire.ReportRequest{})
				if err != nil {
					return err
				}
				defer onAnswer()
				return json.Unmarshal(response.GetReport(), &reports[node])
			})
		})
	}
	calls.Wait()
	return reports, failures
}

// placedVolume is a volume that a node has, or forwards to its home.
type placedVolume struct {
	spec      pool.VolumeSpec
	node      int
	forwarded bool
}

// placedVolumes lists the volumes of all nodes, homes first. Those of a node that has not answered are read from its folder.
func (p *Pool) placedVolumes(reports []pool.Report) (volumes []placedVolume, err error) {
	for node, r := range reports {
		for _, v := range r.Volumes {
			volumes = append(volumes, placedVolume{v.Spec, node, cmp.Or(v.Home, v.HandedTo) != ""})
		}
		if answered(r) {
			continue
		}
		for _, saved := range p.savedVolumes(node) {
			volumes = append(volumes, placedVolume{saved.Spec, node, saved.Home != ""})
			if saved.err != nil {
				err = errors.Join(err, fmt.Errorf("node %d does not answer, and its volumes cannot be read: %w", node, saved.err))
			}
		}
	}
	homes := slices.DeleteFunc(slices.Clone(volumes), func(v placedVolume) bool { return v.forwarded })
	return append(homes, slices.DeleteFunc(volumes, func(v placedVolume) bool { return !v.forwarded })...), err
}
