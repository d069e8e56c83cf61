package fetch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/paceline-io/paceline/agent/internal/members"
	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

// This file is the path of a chunk that the node cache lacks. Each function calls the next:
//
//	Read, fetchOnDemand  wait for the one fetch that all concurrent misses of the chunk share
//	run                  is that fetch, and afterwards puts the chunk in the node cache
//	retry                tries again while a node that may have the chunk is out of reach
//	trySources           asks the node's own store, its peers and then the object store, and hedges a slow one
//	getFrom              asks one node, or the relay that it names
//	call                 makes one call, and verifies the chunk against its digest

const (
	// answerTimeout is how long one peer is given.
	answerTimeout = 5 * time.Second
	// backgroundHedge is how long a fetch in the background waits for one copy before it asks for another as well.
	backgroundHedge = time.Second
)

// ErrLost means that every node answered, and none has a sound copy of the chunk.
var ErrLost = errors.New("no node of the pool has a sound copy")

// Read reads a range that somebody is waiting for, and that ReadCached did not have. hints may be nil.
func (f *Fetcher) Read(ctx context.Context, r Range, hints Hints) error {
	return f.fetchOnDemand(ctx, r.Digest, hints, r.copyFrom)
}

// fetchOnDemand passes a chunk to use, which must not keep it.
func (f *Fetcher) fetchOnDemand(ctx context.Context, digest image.Digest, hints Hints, use func(plain []byte) error) error {
	fl, _ := f.joinOrStart(ctx, digest, peer.Demand, hints)
	return f.await(ctx, fl, use)
}

// run is the goroutine of a flight.
func (f *Fetcher) run(ctx context.Context, fl *flight) {
	fl.result, fl.cached = f.fromCaches(fl.digest)
	if !fl.cached {
		fl.result, fl.err = f.retry(ctx, fl)
	}
	arrived := !fl.cached && fl.err == nil
	if arrived {
		f.arrivals.Add(fl.digest, &arrival{Arrival: Arrival{
			At: time.Now(), Cost: fl.cost, Remote: fl.remote, Relayed: fl.relayed, Prefetched: fl.initial == peer.Prefetch,
		}}, 1)
		_ = f.caching.Acquire(context.WithoutCancel(ctx), 1) // fails only with its context
		defer f.caching.Release(1)
	} else if fl.err != nil && ctx.Err() == nil && fl.priority() == peer.Demand {
		f.failures.Add(1)
	}
	if fl.remote {
		f.fetched.Add(int64(len(fl.stored)))
	}
	close(fl.done)

	// Until the chunk is cached, the finished flight answers those who ask for it.
	if arrived {
		f.addToCache(fl)
	}
	f.finish(fl)
}

// retry tries all sources again and again while a node is out of reach. Nobody waits for a prefetch, so that gets one try.
func (f *Fetcher) retry(ctx context.Context, fl *flight) (got result, err error) {
	lost := false // one try can miss a chunk that moves from a node not asked yet to one asked already
	timeout := cmp.Or(f.members.State().Settings.ReadTimeout, pool.DefaultSettings().ReadTimeout)
	err = members.Retry(ctx, timeout, func() (bool, error) {
		if fl.initial == peer.Demand {
			if err := f.demands.Acquire(ctx, 1); err != nil {
				return true, err
			}
			defer f.demands.Release(1)
		}
		got, err = f.trySources(ctx, fl.request)
		final := lost && errors.Is(err, ErrLost)
		lost = errors.Is(err, ErrLost)
		return final || err != nil && !f.isAwaited(fl), err
	})
	return got, err
}

// trySources asks each source in turn until one has the chunk. While one is slow to answer, the next copy is asked for as
// well, and the first to arrive wins.
func (f *Fetcher) trySources(ctx context.Context, r *request) (result, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	type answer struct {
		result
		node string
		err  error
	}
	answers, asked, open := make(chan answer), 0, map[string]time.Time{}
	sources := sourceList{fetcher: f, request: r, open: open}
	askNext := func(anyNode bool) {
		node, route := sources.next(anyNode)
		if node == "" {
			return
		}
		asked, open[node] = asked+1, time.Now()
		f.running.Go(func() {
			got, err := f.getFrom(ctx, r, node, route)
			select {
			case answers <- answer{got, node, err}:
			case <-ctx.Done():
			}
		})
	}

	promoted, cause := r.promoted.Done(), ErrLost
	if f.members.State().Layout.Table == nil {
		cause = members.ErrNoPool
	}
	hedge := time.NewTimer(backgroundHedge)
	defer hedge.Stop()
	for askNext(true); len(open) > 0; {
		select {
		case a := <-answers:
			if a.err == nil {
				f.recordWinner(r, a.node, open)
				return a.result, nil
			}
			if !errors.Is(a.err, peer.ErrNotFound) && !errors.Is(a.err, image.ErrCorrupt) {
				cause = a.err
			}
			delete(open, a.node)
			askNext(len(open) == 0)
		case <-promoted:
			promoted = nil
			hedge.Reset(f.latency.slow())
		case <-hedge.C:
			askNext(asked < f.members.State().Layout.Copies)
			hedge.Reset(backgroundHedge)
		case <-ctx.Done():
			return result{}, ctx.Err()
		}
	}
	return result{}, fmt.Errorf("reading chunk %s: %w", r.digest, cause)
}

// getFrom gets the chunk from a node, or from the relay that it names. A relay that fails costs only time.
func (f *Fetcher) getFrom(ctx context.Context, r *request, node string, route peer.Route) (result, error) {
	got, relay, err := f.call(ctx, r, node, route)
	if err != nil || relay == "" {
		return got, err
	}
	if !f.members.Suspected(relay) {
		got, another, err := f.call(ctx, r, relay, peer.AsRelay)
		if err == nil && another == "" {
			got.relayed = true
			return got, nil
		}
	}
	got, _, err = f.call(ctx, r, node, peer.Direct)
	return got, err
}

// call returns the verified chunk, or else the name of a relay to ask.
func (f *Fetcher) call(ctx context.Context, r *request, node string, route peer.Route) (got result, relay string, err error) {
	message := peer.ChunkRequest{Digest: r.digest, Priority: r.priority(), Route: route, From: f.members.Self()}
	if r.hints != nil {
		message.Interest = r.hints.Subscription()
	}
	err = f.members.Call(ctx, node, answerTimeout, func(ctx context.Context, p peer.Peer) error {
		if message.Priority != peer.Demand {
			defer r.forwardPromotion(ctx, p)()
		}
		began, concurrent := time.Now(), f.calls.Add(1)
		reply, err := p.GetChunk(ctx, message)
		concurrent += f.calls.Add(-1) + 1
		if err != nil {
			return err
		}
		if r.hints != nil {
			r.hints.Merge(reply.Update)
		}
		relay = reply.Relay
		if relay != "" && route == peer.OrRelay {
			return nil
		}

		// Calls side by side share the node's link, and a demand read would have had it to itself.
		transfer := (time.Since(began) - reply.Held) * 2 / time.Duration(concurrent)
		began = time.Now()
		got, err = f.decodeFor(r, reply.Stored)
		transfer += time.Since(began)
		got.remote, got.held = node != f.members.Self(), reply.Held
		if r.initial != peer.Upkeep {
			got.cost = f.costs.estimate(transfer, reply.Held, reply.Disk)
		}
		return err
	})
	if err != nil {
		f.recordFailure(ctx, r, node, err)
		return result{}, "", err
	}
	return got, relay, nil
}
