package fetch

import (
	"context"
	"time"

	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/pkg/image"
)

// flight is the one fetch that all concurrent misses for a chunk wait for. It outlives the caller that started it,
// and is called off when nobody waits any more.
type flight struct {
	*errand
	cancel  context.CancelFunc
	waiters int  // guarded by Fetcher.mu
	ended   bool // likewise
	// afterwards is called once the chunk has been offered to the node cache. It is guarded by Fetcher.mu.
	afterwards []func()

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
	fl.pooled, f.flights[digest] = true, fl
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

// await waits for the flight, and passes its chunk to use unless that is nil. use must not keep it.
func (f *Fetcher) await(ctx context.Context, fl *flight, use func(plain []byte) error) error {
	defer f.leave(fl)
	select {
	case <-fl.done:
		if fl.err != nil || use == nil {
			return fl.err
		}
		return use(fl.plain)
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (f *Fetcher) leave(fl *flight) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if fl.waiters--; fl.waiters > 0 {
		return
	}
	select {
	case <-fl.done:
		fl.release()
	default:
		fl.cancel()
		f.retire(fl)
	}
}

// release gives the chunk's buffer back once the flight has ended and nobody reads it. The caller holds mu.
func (fl *flight) release() {
	if fl.ended && fl.waiters == 0 && fl.buffer != nil {
		fl.buffer.Release()
	}
}

// retire lets the next miss start a flight of its own. The caller holds mu.
func (f *Fetcher) retire(fl *flight) {
	if f.flights[fl.digest] == fl {
		delete(f.flights, fl.digest)
	}
}

func (f *Fetcher) fly(ctx context.Context, fl *flight) {
	if fl.found, fl.cached = f.fromCaches(fl.digest); !fl.cached {
		fl.found, fl.err = f.search(ctx, fl)
	}
	arrived := !fl.cached && fl.err == nil
	if arrived {
		f.arrivals.Add(fl.digest, &arrival{Arrival: Arrival{
			At: time.Now(), Cost: fl.cost, Remote: fl.remote, Relayed: fl.relayed, Prefetched: fl.began == peer.Prefetch,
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
		f.keep(fl)
	}
	f.mu.Lock()
	f.retire(fl)
	fl.ended = true
	fl.release()
	f.mu.Unlock()
	for _, call := range fl.afterwards {
		call()
	}
}

// AfterFetch calls a function once the chunk's fetch, if one is under way, has ended and has filled the node cache.
func (f *Fetcher) AfterFetch(digest image.Digest, call func()) {
	f.mu.Lock()
	fl := f.flights[digest]
	if fl != nil {
		fl.afterwards = append(fl.afterwards, call)
	}
	f.mu.Unlock()
	if fl == nil {
		call()
	}
}

// fromCaches finds a chunk from before a restart, or one that has arrived since the caller looked.
func (f *Fetcher) fromCaches(digest image.Digest) (found, bool) {
	if plain, ok := f.InMemory(digest); ok {
		return found{plain: plain}, true
	}
	if buffer, ok := f.cache.Load(digest); ok {
		return found{plain: buffer.Bytes, buffer: buffer}, true
	}
	return found{}, false
}

// Hurry says that an instance on another node waits for a chunk that this one is prefetching.
func (f *Fetcher) Hurry(digest image.Digest) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if fl := f.flights[digest]; fl != nil {
		fl.hurry()
	}
}

// Relay gives another node a chunk that this one has just fetched or is fetching. It starts no fetch.
func (f *Fetcher) Relay(ctx context.Context, digest image.Digest, priority peer.Priority) (reply peer.ChunkReply, _ error) {
	f.mu.Lock()
	fl := f.join(digest, priority)
	f.mu.Unlock()
	if fl != nil {
		if f.await(ctx, fl, nil) == nil {
			reply.Stored = fl.stored
		}
	}
	if reply.Stored == nil {
		var ok bool
		if reply.Stored, ok = f.relayable.Get(digest); !ok {
			return reply, peer.ErrNotFound
		}
	}
	if a, ok := f.arrivals.Get(digest); ok {
		reply.Disk = a.disk
	}
	return reply, nil
}
