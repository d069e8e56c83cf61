package fetch

import (
	"context"

	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/pkg/image"
)

// flight is the one fetch that all concurrent misses for a chunk wait for. Unlike that of package singleflight, it outlives
// the caller that started it, is cancelled when nobody waits any more, and can be promoted.
type flight struct {
	*request
	cancel  context.CancelFunc
	waiters int  // guarded by Fetcher.mu
	ended   bool // likewise
	// afterwards is called once the chunk has been offered to the node cache. It is guarded by Fetcher.mu.
	afterwards []func()

	done chan struct{}
	result
	cached bool // it came from the node's caches
	err    error
}

// joinOrStart joins the chunk's flight, or starts it and reports so. The caller must await it.
func (f *Fetcher) joinOrStart(ctx context.Context, digest image.Digest, priority peer.Priority, hints Hints) (fl *flight, started bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	fl = f.join(digest, priority)
	if fl != nil {
		return fl, false
	}

	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	fl = &flight{request: newRequest(digest, priority, hints), cancel: cancel, waiters: 1, done: make(chan struct{})}
	fl.pooled, f.flights[digest] = true, fl
	f.running.Go(func() {
		defer cancel()
		f.run(ctx, fl)
	})
	return fl, true
}

// join returns the chunk's flight, which the caller must await, or nil. The caller holds mu.
func (f *Fetcher) join(digest image.Digest, priority peer.Priority) *flight {
	fl := f.flights[digest]
	if fl == nil {
		return nil
	}
	fl.waiters++
	if priority == peer.Demand {
		fl.promote()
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
	fl.waiters--
	if fl.waiters > 0 {
		return
	}
	select {
	case <-fl.done:
		fl.release()
	default:
		fl.cancel()
		f.unlist(fl)
	}
}

// isAwaited reports whether an instance waits for the flight. If none does, none can join it afterwards, so a failed
// prefetch never becomes a failed read.
func (f *Fetcher) isAwaited(fl *flight) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if fl.priority() != peer.Demand {
		f.unlist(fl)
		return false
	}
	return true
}

// finish ends a flight whose chunk, if it has one, has been offered to the node cache.
func (f *Fetcher) finish(fl *flight) {
	f.mu.Lock()
	f.unlist(fl)
	fl.ended = true
	fl.release()
	f.mu.Unlock()
	for _, call := range fl.afterwards {
		call()
	}
}

// release gives the chunk's buffer back once the flight has ended and nobody reads it. The caller holds mu.
func (fl *flight) release() {
	if fl.ended && fl.waiters == 0 && fl.buffer != nil {
		fl.buffer.Release()
	}
}

// unlist lets the next miss start a flight of its own. The caller holds mu.
func (f *Fetcher) unlist(fl *flight) {
	if f.flights[fl.digest] == fl {
		delete(f.flights, fl.digest)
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

// Promote says that an instance on another node waits for a chunk that this one is prefetching.
func (f *Fetcher) Promote(digest image.Digest) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if fl := f.flights[digest]; fl != nil {
		fl.promote()
	}
}

// Relay gives another node a chunk that this one has just fetched or is fetching. It starts no fetch.
func (f *Fetcher) Relay(ctx context.Context, digest image.Digest, priority peer.Priority) (reply peer.ChunkReply, _ error) {
	f.mu.Lock()
	fl := f.join(digest, priority)
	f.mu.Unlock()
	if fl != nil && f.await(ctx, fl, nil) == nil {
		reply.Stored = fl.stored
	}
	if reply.Stored == nil {
		stored, ok := f.relayable.Get(digest)
		if !ok {
			return reply, peer.ErrNotFound
		}
		reply.Stored = stored
	}
	if a, ok := f.arrivals.Get(digest); ok {
		reply.Disk = a.disk
	}
	return reply, nil
}
