package agent

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/paceline-io/paceline/agent/internal/copies"
	"github.com/paceline-io/paceline/pkg/image"
)

// refills keeps the store holding every copy that the layout places on the node: after a change of placement, a
// wiped disk or a damaged file.
type refills struct {
	agent   *Agent
	wake    signal
	moved   signal // the epoch has changed
	damaged atomic.Bool
	reached atomic.Uint64

	// The images known to be complete in an epoch. Only run uses them.
	epoch    uint64
	complete map[image.Digest]bool
}

func newRefills(a *Agent) *refills {
	return &refills{agent: a, wake: newSignal(), moved: newSignal(), complete: map[image.Digest]bool{}}
}

func (r *refills) watchDamage(ctx context.Context) {
	for {
		select {
		case <-r.agent.store.Damaged():
			r.damaged.Store(true)
			r.wake.send()
		case <-ctx.Done():
			return
		}
	}
}

func (r *refills) run(ctx context.Context) error {
	a, state := r.agent, r.agent.members.State()
	if state.Layout.Epoch != r.epoch {
		r.moved.send()
	}
	if r.damaged.Swap(false) || state.Layout.Epoch != r.epoch {
		r.epoch = state.Layout.Epoch
		clear(r.complete)
	}

	var errs []error
	for _, img := range state.Images {
		if r.complete[img.Digest] {
			continue
		}
		err := copies.Refill(ctx, a.config.Node, state.Layout, img.Digest, a.store, a.fetcher)
		if r.complete[img.Digest] = err == nil; err != nil {
			errs = append(errs, fmt.Errorf("image %s/%s: %w", img.Namespace, img.Name, err))
		}
	}
	if len(errs) == 0 {
		r.reached.Store(r.epoch)
	} else if r.epoch > 0 {
		r.reached.CompareAndSwap(r.epoch, r.epoch-1) // a copy has been lost since
	}
	return errors.Join(errs...)
}
