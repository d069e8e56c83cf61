package agent

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/paceline-io/paceline/agent/internal/gc"
	"github.com/paceline-io/paceline/internal/base/wake"
)

// heldPause is how long a tombstone whose image still has a volume waits for its next sweep.
const heldPause = time.Minute

// sweeps runs a sweep once a tombstone's grace is over. Nothing else starts one.
type sweeps struct {
	agent *Agent
	wake  wake.Signal
	held  map[string]time.Time // until when, by tombstone; only run and next use it
	stuck atomic.Bool          // the last sweep failed, or left a tombstone
}

func newSweeps(a *Agent) *sweeps {
	return &sweeps{agent: a, wake: wake.NewSignal(), held: map[string]time.Time{}}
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
	result, err := gc.Run(ctx, gc.Node{Store: a.store, Cache: a.cache, Fetcher: a.fetcher, Members: a.members, Images: a.imageIndex}, due)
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
