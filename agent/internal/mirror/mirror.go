// Package mirror copies what a volume has written while its guest goes on writing. It serves both to merge a layer into
// the one below and to move a volume to another node.
//
// A first pass copies everything, and each further pass what was written during the one before. If the passes do not get
// shorter, the guest is slowed to half the speed of the copy. The last pass is made while the guest's writes wait.
package mirror

import (
	"context"

	"golang.org/x/sync/errgroup"

	"github.com/paceline-io/paceline/agent/internal/overlay"
)

const (
	// lastPass is how much may be left for the pass that holds the guest's writes.
	lastPass = 2 << 20
	// inFlight is how much may be left if no pass can make it less, since the guest sends that much at once.
	inFlight = 64 << 20
	// batchesAtOnce are on their way. Each has less than twice overlay.MaxRun of data.
	batchesAtOnce = 4
)

// Mirror is one copy. After an error it is of no more use.
type Mirror struct {
	// Changes must hear of every write that ends after Converge has been called.
	Changes *Changes
	// Source returns the layers to copy, as they are now.
	Source func() overlay.Stack
	// Put stores a batch. Calls that overlap in time have different ranges.
	Put func(context.Context, []overlay.Run) error
	// Flush makes the batches durable.
	Flush func(context.Context) error
}

// Converge copies the first size bytes, and what changes meanwhile, until little is left to copy and to flush.
func (m Mirror) Converge(ctx context.Context, size int64) error {
	if err := m.catchUp(ctx, size); err != nil {
		return err
	}
	if err := m.Flush(ctx); err != nil {
		return err
	}
	return m.catchUp(ctx, 0)
}

func (m Mirror) catchUp(ctx context.Context, size int64) error {
	copied, err := m.pass(ctx, []overlay.Range{{Length: size}})
	for throttled := false; err == nil; {
		switch left := m.Changes.cost(); {
		case left <= lastPass:
			return nil
		case throttled && left > copied*3/4 && left <= inFlight:
			return nil
		case left > copied/2:
			throttled = true
		}
		copied, err = m.pass(ctx, m.Changes.take(throttled))
	}
	return err
}

// Finish copies the rest, and leaves the last flush to the caller. No write may be under way or begin.
func (m Mirror) Finish(ctx context.Context) error {
	_, err := m.pass(ctx, m.Changes.take(false))
	return err
}

// pass returns the cost of what it has copied.
func (m Mirror) pass(ctx context.Context, ranges []overlay.Range) (copied int64, err error) {
	puts, ctx := errgroup.WithContext(ctx)
	puts.SetLimit(batchesAtOnce)
	var batch []overlay.Run
	var batchCost int64
	send := func() {
		runs, cost := batch, batchCost
		batch, batchCost, copied = nil, 0, copied+cost
		puts.Go(func() error {
			defer m.Changes.copied(cost)
			return m.Put(ctx, runs)
		})
	}
	for _, r := range ranges {
		err = m.Source().Runs(r.Offset, r.Length, func(run overlay.Run) error {
			batch, batchCost = append(batch, run), batchCost+max(leastCost, int64(len(run.Data)))
			if batchCost >= overlay.MaxRun {
				send()
			}
			return context.Cause(ctx)
		})
		if err != nil {
			break
		}
	}
	if err == nil && len(batch) > 0 {
		send()
	}
	if failure := puts.Wait(); failure != nil {
		return 0, failure
	}
	return copied, err
}
