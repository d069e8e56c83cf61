package volume

import (
	"context"
	"errors"
	"time"

	"github.com/paceline-io/paceline/internal/base/retry"
)

const (
	// A step that waits for another node is taken again after a pause between these two.
	firstPause, longestPause = 50 * time.Millisecond, 2 * time.Second
	// forgetAfter is how long a node remembers a claim that it neither has nor uses. A sweep asks each node in turn what it
	// uses, and so never misses an image between a volume's old home and its new one.
	forgetAfter = 5 * time.Minute
)

// errWaiting has a step taken again after a pause.
var errWaiting = errors.New("waiting for another node")

// Tend must be called every few seconds. It starts the background work that volumes have, releases the cuts whose images
// are over, and forgets claims that have left the node.
func (s *Set) Tend(ctx context.Context, over func(imageID string) bool) (err error) {
	for _, v := range s.open() {
		if st := v.state.Load(); st.hasCut() {
			err = errors.Join(err, v.expireCuts(ctx, over))
		}
		if v.nextStep() != nil {
			v.wakeUp()
		}
		if v.forgettable() {
			err = errors.Join(err, s.forget(ctx, v))
		}
		if failed := v.failedMerge.Load(); failed != nil && v.state.Load().mergeable() {
			err = errors.Join(err, failed.err)
		}
	}
	return err
}

func (v *Volume) expireCuts(ctx context.Context, over func(imageID string) bool) error {
	idle := v.commits.TryAcquire(all)
	if idle {
		defer v.commits.Release(all)
	}
	return v.releaseCuts(ctx, func(c cut) bool {
		return c.Kept && over(c.ImageID) || idle && (!c.Kept || time.Since(c.At) > cutLifetime)
	})
}

func (v *Volume) forgettable() bool {
	st := v.state.Load()
	return st.Spec.Claim != "" && st.Home != "" && !st.Published && len(st.Layers) == 0 && v.incoming.Load() == nil && v.move.idleFor() > forgetAfter
}

func (s *Set) forget(ctx context.Context, v *Volume) error {
	return s.locks.Do(ctx, v.id, func() error {
		if e, _ := s.lookup(v.id); e.volume == v && v.forgettable() {
			return s.delete(e)
		}
		return nil
	})
}

// nextStep returns the work that the volume's state calls for, or nil.
func (v *Volume) nextStep() func(context.Context) error {
	switch st := v.state.Load(); {
	case st.failure != nil:
		return nil
	case st.Home == "" && st.MovingTo != "":
		return v.abandonMove
	case st.Home == "" && v.move.requester() != "":
		return v.send
	case st.mergeable() && v.failedMerge.Load().mayRetry():
		return v.tryMerge
	case st.Home == "":
		return nil
	case st.Unconfirmed:
		return v.confirm
	case v.wanted(st):
		return v.pull
	case st.Sealed != 0 || v.incoming.Load() != nil:
		return v.awaitOutcome
	}
	return nil
}

// wakeUp has the volume's background work look at its state. That runs one step at a time, in a goroutine that only
// volumes with such work ever get.
func (v *Volume) wakeUp() {
	v.starting.Lock()
	defer v.starting.Unlock()
	if !v.started && v.life.Err() == nil {
		v.started = true
		v.background.Go(v.work)
	}
	v.wake.Send()
}

func (v *Volume) work() {
	pauses := retry.Jittered(firstPause, longestPause)
	for v.life.Err() == nil {
		var again <-chan time.Time
		if step := v.nextStep(); step == nil {
			pauses.Reset()
		} else if step(v.life) == nil {
			continue
		} else {
			again = time.After(pauses.NextBackOff())
		}
		select {
		case <-again:
		case <-v.wake:
		case <-v.life.Done():
		}
	}
}

// endBackground returns once nothing changes the volume's state any more.
func (v *Volume) endBackground() {
	v.starting.Lock()
	v.end()
	v.starting.Unlock()
	v.background.Wait()
	_ = with(context.Background(), v.saving, 1, func() error { return nil }) // it fails only with its context
}
