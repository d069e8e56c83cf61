package fetch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/paceline-io/paceline/agent/internal/members"
	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	// backgroundHedge is how long a prefetch waits for one copy before it asks for another as well.
	backgroundHedge = time.Second
	// Disks count as slow while the node's link and processors take no more than slowDiskShare of a fetch.
	slowDiskShare = 0.25
)

// ErrLost means that every node answered, and none has a sound copy of the chunk.
var ErrLost = errors.New("no node of the pool has a sound copy")

// search asks round after round while a node is out of reach. Nobody waits for a prefetch, so that gets one round.
func (f *Fetcher) search(ctx context.Context, fl *flight) (got found, err error) {
	lost := false // one round can miss a chunk that moves from a node not asked yet to one asked already
	patience := cmp.Or(f.members.State().Settings.ReadTimeout, pool.DefaultSettings().ReadTimeout)
	err = members.Retry(ctx, patience, func() (bool, error) {
		if fl.began == peer.Demand {
			if err := f.demands.Acquire(ctx, 1); err != nil {
				return true, err
			}
			defer f.demands.Release(1)
		}
		got, err = f.round(ctx, fl.errand)
		final := lost && errors.Is(err, ErrLost)
		lost = errors.Is(err, ErrLost)
		return final || err != nil && !f.awaited(fl), err
	})
	return got, err
}

// awaited reports whether an instance waits for the flight. If none does, none can join it afterwards, so a failed
// prefetch never becomes a failed read.
func (f *Fetcher) awaited(fl *flight) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if fl.priority() != peer.Demand {
		f.retire(fl)
		return false
	}
	return true
}

// sources yields the node itself if it has a copy, and then each peer. A prefetch may ask the chunk's first owner before
// the node's own disk.
func (f *Fetcher) sources(e *errand) iter.Seq[string] {
	return func(yield func(string) bool) {
		first := ""
		if !f.store.Lacks(e.digest) {
			if e.began == peer.Prefetch {
				first = f.sharedSource(e.digest)
			}
			if first != "" && !yield(first) || !yield(f.members.Self()) {
				return
			}
		}
		for node := range f.members.Holders(e.digest.Key()) {
			if node != first && !yield(node) {
				return
			}
		}
	}
}

// sharedSource returns the peer that reads a chunk from disk for the rest of the fleet, if disks are slow. Were each owner
// to read its own copy as well, the pool's disks would do the same work once for each copy.
func (f *Fetcher) sharedSource(digest image.Digest) string {
	if share := f.OwnShare(); share == 0 || share > slowDiskShare {
		return ""
	}
	owners := f.members.State().Layout.Owners(digest.Key())
	if len(owners) == 0 || owners[0] == f.members.Self() || f.members.Suspected(owners[0]) {
		return ""
	}
	return owners[0]
}

// round asks each source in turn until one has the chunk. While one is slow to answer, the next copy is asked for as
// well, and the first to arrive wins.
func (f *Fetcher) round(ctx context.Context, e *errand) (found, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	next, stop := iter.Pull(f.sources(e))
	defer stop()

	type answer struct {
		found
		node string
		err  error
	}
	answers, asked, open := make(chan answer), 0, map[string]time.Time{}
	askNext := func() {
		node, ok := next()
		if !ok {
			return
		}
		route := peer.Direct
		if asked == 0 && e.began != peer.Upkeep && node != f.members.Self() {
			route = peer.OrRelay
		}
		asked, open[node] = asked+1, time.Now()
		f.running.Go(func() {
			got, err := f.ask(ctx, e, node, route)
			select {
			case answers <- answer{got, node, err}:
			case <-ctx.Done():
			}
		})
	}

	urgent, cause := e.urgent.Done(), ErrLost
	if f.members.State().Layout.Table == nil {
		cause = members.ErrNoPool
	}
	hedge := time.NewTimer(backgroundHedge)
	defer hedge.Stop()
	for askNext(); len(open) > 0; {
		select {
		case a := <-answers:
			if a.err == nil {
				f.judge(e, a.node, open)
				return a.found, nil
			}
			if !errors.Is(a.err, peer.ErrNotFound) && !errors.Is(a.err, image.ErrCorrupt) {
				cause = a.err
			}
			if delete(open, a.node); len(open) == 0 {
				askNext()
			}
		case <-urgent:
			urgent = nil
			hedge.Reset(f.latency.slow())
		case <-hedge.C:
			if e.began != peer.Upkeep && asked < f.members.State().Layout.Copies {
				askNext()
				hedge.Reset(backgroundHedge)
			}
		case <-ctx.Done():
			return found{}, ctx.Err()
		}
	}
	return found{}, fmt.Errorf("reading chunk %s: %w", e.digest, cause)
}

// judge learns from a round that winner has won. open says when each node that had not failed was asked.
func (f *Fetcher) judge(e *errand, winner string, open map[string]time.Time) {
	f.members.Trust(winner)
	if e.began == peer.Demand {
		f.window.miss()
		f.latency.observe(time.Since(open[winner]))
	}
	for node, asked := range open {
		if asked.Before(open[winner]) {
			f.members.Overtaken(node)
		}
	}
}
