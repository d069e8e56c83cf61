package agent

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/paceline-io/paceline/agent/internal/copies"
	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	// mentors is how many of the nodes before it a node asks for the images that they remember.
	mentors       = 3
	mentorTimeout = 2 * time.Second
)

// rebalance keeps the store holding the copies that the layout places on the node, and no others: after a change of
// placement, a wiped disk or a damaged file.
type rebalance struct {
	agent *Agent
	mover *copies.Mover

	lacking wake.Signal // the node may lack copies
	surplus wake.Signal // it may have copies that are not its own
	moved   wake.Signal // the layout has changed
	recheck atomic.Bool // copies that were there may have gone
	strays  atomic.Bool // it has been sent copies that are not its own
	outcome atomic.Pointer[refilled]

	// Only backfill uses these.
	layout   pool.Layout
	complete map[image.Digest]bool
	short    map[image.Digest]copies.Missing
}

// refilled is the outcome of the last backfill that ran to its end.
type refilled struct {
	layout  pool.Layout
	reached uint64
	lost    map[image.Digest]int64
}

func newRebalance(a *Agent) *rebalance {
	r := &rebalance{
		agent: a, mover: copies.NewMover(a.store, a.fetcher, a.members),
		lacking: wake.NewSignal(), surplus: wake.NewSignal(), moved: wake.NewSignal(), complete: map[image.Digest]bool{},
	}
	r.outcome.Store(&refilled{})
	return r
}

// doubt has every image's copies checked again.
func (r *rebalance) doubt() {
	r.recheck.Store(true)
	r.lacking.Send()
}

func (r *rebalance) watchDamage(ctx context.Context) {
	for {
		select {
		case <-r.agent.store.Damaged():
			r.doubt()
		case <-ctx.Done():
			return
		}
	}
}

func (r *rebalance) backfill(ctx context.Context) error {
	state := r.agent.members.State()
	if layout := state.Layout; r.recheck.Swap(false) || layout != r.layout {
		clear(r.complete)
		if layout != r.layout {
			r.layout = layout
			r.moved.Send()
			r.surplus.Send()
			r.learnImages(ctx, layout)
		}
	}

	var images []pool.StoredImage
	if r.layout.Places(r.agent.config.Node) {
		images = r.agent.imageIndex.Page().Live()
	}
	names, complete := map[image.Digest]string{}, map[image.Digest]bool{}
	for _, img := range images {
		if complete[img.Digest] = r.complete[img.Digest]; !complete[img.Digest] {
			names[img.Digest] = img.Namespace + "/" + img.Name
		}
	}
	short := r.mover.Backfill(ctx, r.layout, slices.Collect(maps.Keys(names)))

	outcome := &refilled{layout: r.layout, reached: r.layout.Epoch, lost: map[image.Digest]int64{}}
	var errs []error
	for digest, name := range names {
		missing, lacks := short[digest]
		if errors.Is(missing.Err, copies.ErrMoved) {
			return missing.Err
		}
		if complete[digest] = !lacks; lacks {
			errs = append(errs, fmt.Errorf("image %s: %w", name, missing.Err))
			outcome.reached = min(r.outcome.Load().reached, max(r.layout.Epoch, 1)-1)
		}
		if missing.Lost > 0 && r.short[digest].Lost > 0 { // once could be a chunk on its way between two nodes
			outcome.lost[digest] = missing.Lost
		}
	}
	r.complete, r.short = complete, short
	r.outcome.Store(outcome)
	return errors.Join(errs...)
}

// learnImages asks some of the nodes that were there before which images they remember, so that an image which the
// control plane has lost outlives them. If none answers, they still hand over its chunks.
func (r *rebalance) learnImages(ctx context.Context, layout pool.Layout) {
	a := r.agent
	if layout.Previous == nil || !layout.Places(a.config.Node) {
		return
	}
	nodes := layout.Previous.Nodes()
	first := int(image.Sum([]byte(a.config.Node)).Key() % uint64(len(nodes)))
	for i := range min(mentors, len(nodes)) {
		_ = a.learnFrom(ctx, nodes[(first+i)%len(nodes)].Name)
	}
}

// learnFrom enters the images that another node remembers.
func (a *Agent) learnFrom(ctx context.Context, node string) error {
	return a.members.Call(ctx, node, mentorTimeout, func(ctx context.Context, p peer.Peer) error {
		uses, err := p.Uses(ctx)
		if err != nil {
			return err
		}
		return a.imageIndex.Learn(ctx, uses.Images)
	})
}

func (r *rebalance) handOver(ctx context.Context) error {
	// What waits for a sweep is not worth sending, and its owner may have swept already.
	done, err := r.mover.HandOver(ctx, r.agent.members.State().Layout, !r.agent.sweeps.imminent(), r.agent.sweeps.pins.Keys)
	if err == nil && !done {
		return errNotYet
	}
	return err
}

func (r *rebalance) status() peer.RebalanceStatus {
	layout := r.agent.members.State().Layout
	return peer.RebalanceStatus{Epoch: layout.Epoch, Refilled: r.outcome.Load().layout == layout}
}

// report adds the node's progress and the pool's losses to a report.
func (r *rebalance) report(report *pool.Report) {
	outcome := r.outcome.Load()
	report.EpochReached, report.Rebalance = outcome.reached, r.mover.Progress()
	for digest, chunks := range outcome.lost {
		report.Losses = append(report.Losses, pool.Loss{Image: digest, Chunks: chunks})
	}
	slices.SortFunc(report.Losses, func(a, b pool.Loss) int { return slices.Compare(a.Image[:], b.Image[:]) })
}
