package local

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/paceline-io/paceline/internal/base/record"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/disk"
)

const drainInterval = 200 * time.Millisecond

// checkRemovable refuses to remove nodes that have volumes, whose writes exist nowhere else.
func (p *Pool) checkRemovable(from, to int) error {
	for node := from; node < to; node++ {
		dir := filepath.Join(p.nodeDir(node), "volumes")
		volumes, _ := os.ReadDir(dir)
		for _, volume := range volumes {
			if !hasMovedAway(filepath.Join(dir, volume.Name())) {
				return fmt.Errorf("the pool in %s has %d nodes, and node %d has volume %q: move or delete that first, or start the pool with %[2]d or more",
					p.dir, to, node, volume.Name())
			}
		}
	}
	return nil
}

// hasMovedAway reports whether a volume's folder only says where the volume's home is. Its agent is not running.
func hasMovedAway(dir string) bool {
	var description struct {
		Home   string     `json:"home"`
		Layers []struct{} `json:"layers"`
	}
	files, err := disk.Dir(dir)
	return err == nil && record.Read(files, "volume.json", &description) == nil && description.Home != "" && len(description.Layers) == 0
}

// drain waits until the nodes from the given one on have handed over every copy.
func (p *Pool) drain(ctx context.Context, from int) error {
	slog.Info("Moving chunks off the nodes that are removed")
	for wake.Sleep(ctx, drainInterval) {
		reports, err := p.Reports(ctx)
		if err != nil {
			return err
		}
		for node, report := range reports {
			for _, trouble := range report.Troubles {
				if node >= from {
					return fmt.Errorf("node %d cannot be removed, and keeps its data: %s: %s", node, trouble.Task, trouble.Error)
				}
			}
		}
		if !slices.ContainsFunc(reports[from:], func(r pool.Report) bool { return r.UsedBytes > 0 }) {
			return nil
		}
	}
	return ctx.Err()
}

// removeNodes forgets the drained nodes from the given one on, whose agents have stopped, and deletes their folders.
func (p *Pool) removeNodes(from int) error {
	var to int
	err := p.update(func(c *contents) error {
		to, c.Nodes = c.Nodes, from
		for node := from; node < to; node++ {
			delete(c.State.Addresses, NodeName(node))
		}
		return p.checkRemovable(from, to)
	})
	for node := from; node < to && err == nil; node++ {
		err = os.RemoveAll(p.nodeDir(node))
	}
	return err
}
