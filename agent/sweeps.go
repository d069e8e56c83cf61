package agent

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/paceline-io/paceline/agent/internal/gc"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	// heldPause is how long a tombstone whose image still has a volume waits for its next sweep.
	heldPause = time.Minute
	// Senders are asked whether their chunks need their pins a releasePause after the first has come, and then ever
	// less often, up to heldPause.
	releasePause = 2 * time.Second
)

// sweeps runs a sweep once a tombstone's grace is over. Nothing else starts one.
type sweeps struct {
	agent *Agent
	wake  wake.Signal
	node  gc.Node
	pins  *gc.Pins
	// pinned wakes release, and pinnedAt is when a chunk last came.
	pinned   wake.Signal
	pinnedAt atomic.Pointer[time.Time]
	held     map[string]time.Time // until when, by tombstone; only run and next use it
	stuck    atomic.Bool          // the last sweep failed, or left a tombstone
}

func openSweeps(a *Agent) (s *sweeps, err error) {
	s = &sweeps{agent: a, wake: wake.NewSignal(), pinned: wake.NewSignal(), held: map[string]time.Time{}}
	s.node = gc.Node{Store: a.store, Cache: a.cache, Fetcher: a.fetcher, Members: a.members, Images: a.imageIndex, Own: a.roots}
	s.pinnedAt.Store(new(time.Now()))
	s.pins, err = gc.OpenPins(s.node, a.disk, sendersFile)
	return s, err
}

// pin protects a chunk that a node is sending.
func (s *sweeps) pin(ctx context.Context, from gc.Source, digest image.Digest) error {
	err := s.pins.Add(ctx, from, digest)
	if before := s.pinnedAt.Swap(new(time.Now())); time.Since(*before) > releasePause {
		s.pinned.Send()
	}
	return err
}

// release drops the pins that are no longer needed, and returns when it should be called again.
func (s *sweeps) release(ctx context.Context) (time.Duration, error) {
	left, err := s.pins.Release(ctx)
	quiet := time.Since(*s.pinnedAt.Load())
	if quiet >= releasePause && s.agent.rebalance.strays.Swap(false) {
		s.agent.rebalance.surplus.Send()
	}
	if left || quiet <= releasePause {
		return min(max(releasePause, quiet), heldPause), err
	}
	return forever, err
}

// imminent reports whether a sweep is to come, with nothing known to stand in its way.
func (s *sweeps) imminent() bool { return len(s.agent.imageIndex.Page().Buried) > 0 && !s.stuck.Load() }

// schedule returns the tombstones that are due, and the time until another is.
func (s *sweeps) schedule() (due []string, next time.Duration) {
	grace, next := s.agent.members.State().Settings.DeletionGrace, forever
	for id, seen := range s.agent.imageIndex.Page().Buried {
		if left := max(time.Until(seen.Add(grace)), time.Until(s.held[id])); left > 0 {
			next = min(next, left)
		} else {
			due = append(due, id)
		}
	}
	return due, next
}

func (s *sweeps) next() time.Duration {
	if due, next := s.schedule(); len(due) == 0 {
		return next
	}
	return 0
}

func (s *sweeps) run(ctx context.Context) error {
	a := s.agent
	due, _ := s.schedule()
	if len(due) == 0 {
		return nil
	}
	s.stuck.Store(true)
	result, err := gc.Run(ctx, s.node, s.pins, due)
	if err != nil {
		return err
	}
	for _, id := range due {
		s.held[id] = time.Now().Add(heldPause)
	}
	for _, id := range result.Done {
		delete(s.held, id)
	}
	s.stuck.Store(len(result.Done) < len(due))
	// An import may have reused one of the chunks meanwhile, and sent it to the owners of another epoch.
	a.rebalance.doubt()
	err = a.imageIndex.Swept(ctx, result.Done)
	a.profiles.DropImages(result.Unused)
	return err
}
