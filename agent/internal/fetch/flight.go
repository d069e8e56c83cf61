package fetch

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/pkg/image"
)

// flight is the one fetch that all concurrent misses for a chunk wait for. It outlives the caller that started it,
// and is called off when nobody waits any more.
type flight struct {
	*errand
	cancel  context.CancelFunc
	waiters int // guarded by Fetcher.mu

	done chan struct{}
	found
	cached bool // it came from the node's caches
	err    error
}

// board joins the chunk's flight, or starts it and reports so. The caller must await it.
func (f *Fetcher) board(ctx context.Context, digest image.Digest, priority peer.Priority, hints Hints) (fl *flight, first bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if fl = f.join(digest, priority); fl != nil {
		return fl, false
	}

	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	fl = &flight{errand: newErrand(digest, priority, hints), cancel: cancel, waiters: 1, done: make(chan struct{})}
	f.flights[digest] = fl
	f.running.Go(func() {
		defer cancel()
		f.fly(ctx, fl)
	})
	return fl, true
}

// join returns the chunk's flight, which the caller must await, or nil. The caller holds mu.
func (f *Fetcher) join(digest image.Digest, priority peer.Priority) *flight {
	fl := f.flights[digest]
	if fl != nil {
		if fl.waiters++; priority == peer.Demand {
			fl.hurry()
		}
	}
	return fl
}

func (f *Fetcher) await(ctx context.Context, fl *flight) ([]byte, error) {
	select {
	case <-fl.done:
		return fl.plain, fl.err
	case <-ctx.Done():
		f.mu.Lock()
		defer f.mu.Unlock()
		if fl.waiters--; fl.waiters == 0 {
			fl.cancel()
			f.retire(fl)
		}
		return nil, ctx.Err()
	}
}

// retire lets the next miss start a flight of its own. The caller holds mu.
func (f *Fetcher) retire(fl *flight) {
	if f.flights[fl.digest] == fl {
		delete(f.flights, fl.digest)
	}
}

func (f *Fetcher) fly(ctx context.Context, fl *flight) {
	if fl.plain, fl.cached = f.fromCaches(fl.digest); !fl.cached {
		if fl.found, fl.err = f.search(ctx, fl); fl.err == nil {
			f.arrivals.Add(fl.digest, &arrival{Arrival: Arrival{
				At: time.Now(), Cost: fl.cost, Remote: fl.remote, Relayed: fl.relayed, Prefetched: fl.began == peer.Prefetch,
			}}, 1)
		}
	}
	if fl.err == nil {
		f.memory.Add(fl.digest, fl.plain, int64(len(fl.plain)))
	} else if ctx.Err() == nil && fl.priority() == peer.Demand {
		f.failures.Add(1)
	}
	if fl.remote {
		f.fetched.Add(int64(len(fl.stored)))
	}
	close(fl.done)

	// Nobody waits for the disk. Meanwhile the finished flight answers those whom memory cannot.
	if fl.remote && f.caching.TryAcquire(1) {
		defer f.caching.Release(1)
		if err := f.cache.Put(fl.digest, fl.stored); err != nil && !errors.Is(err, syscall.ENOSPC) {
			f.log.Warn("Could not write to the node cache", "chunk", fl.digest, "error", err)
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.retire(fl)
}

func (f *Fetcher) fromCaches(digest image.Digest) ([]byte, bool) {
	if plain, ok := f.memory.Get(digest); ok { // a flight may have landed since the caller looked
		return plain, true
	}
	stored, ok := f.cache.Get(digest)
	if !ok {
		return nil, false
	}
	plain, err := f.decode(digest, stored)
	return plain, err == nil
}

// Hurry says that an instance on another node waits for a chunk that this one is prefetching.
func (f *Fetcher) Hurry(digest image.Digest) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if fl := f.flights[digest]; fl != nil {
		fl.hurry()
	}
}

// Relay gives another node a chunk that this one has cached or is fetching. It starts no fetch.
func (f *Fetcher) Relay(ctx context.Context, digest image.Digest, priority peer.Priority) (reply peer.ChunkReply, _ error) {
	f.mu.Lock()
	fl := f.join(digest, priority)
	f.mu.Unlock()
	if fl != nil {
		if _, err := f.await(ctx, fl); err == nil {
			reply.Stored = fl.stored
		}
	}
	if reply.Stored == nil {
		var ok bool
		if reply.Stored, ok = f.cache.Get(digest); !ok {
			return reply, peer.ErrNotFound
		}
	}
	if a, ok := f.arrivals.Get(digest); ok {
		reply.Disk = a.disk
	}
	return reply, nil
}
