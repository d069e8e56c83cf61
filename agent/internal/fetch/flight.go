package fetch

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/pkg/image"
)

// flight is the one fetch that all concurrent misses for a chunk wait for. It outlives the caller that started it,
// and is called off when nobody waits any more.
type flight struct {
	errand
	cancel  context.CancelFunc
	waiters int // guarded by Fetcher.mu

	done   chan struct{}
	plain  []byte
	cached bool // it came from the node cache
	err    error
}

// errand is a search for a chunk.
type errand struct {
	digest     image.Digest
	hints      Hints
	background atomic.Bool
	asking     atomic.Pointer[string] // the node whose answer is awaited
}

// board joins the chunk's flight, or starts it and reports so. The caller must await it.
func (f *Fetcher) board(ctx context.Context, digest image.Digest, background bool, hints Hints) (fl *flight, first bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if fl = f.flights[digest]; fl != nil {
		fl.waiters++
		if !background && fl.background.Swap(false) {
			f.running.Go(func() { f.hurry(ctx, fl) })
		}
		return fl, false
	}

	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	fl = &flight{errand: errand{digest: digest, hints: hints}, cancel: cancel, waiters: 1, done: make(chan struct{})}
	fl.background.Store(background)
	f.flights[digest] = fl
	f.running.Go(func() {
		defer cancel()
		f.fly(ctx, fl, background)
	})
	return fl, true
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

// hurry tells the node that is being asked that an instance now waits. If the word is lost, only time is.
func (f *Fetcher) hurry(ctx context.Context, fl *flight) {
	if node := fl.asking.Load(); node != nil {
		_ = f.members.Call(ctx, *node, answerTimeout, func(ctx context.Context, p peer.Peer) error {
			return p.HurryChunk(ctx, fl.digest)
		})
	}
}

func (f *Fetcher) fly(ctx context.Context, fl *flight, prefetched bool) {
	var got found
	if fl.plain, fl.cached = f.fromCaches(fl.digest); !fl.cached {
		began := time.Now()
		if got, fl.err = f.search(ctx, &fl.errand); fl.err == nil {
			fl.plain = got.plain
			f.arrivals.Add(fl.digest, &arrival{Arrival: Arrival{
				At: time.Now(), Cost: time.Since(began) - got.queued, Remote: got.remote, Prefetched: prefetched,
			}}, 1)
		}
	}
	if fl.err == nil {
		f.memory.Add(fl.digest, fl.plain, int64(len(fl.plain)))
	}
	if got.remote {
		f.fetched.Add(int64(len(got.stored)))
	}
	close(fl.done)

	// Nobody waits for the disk. Meanwhile the finished flight answers those whom memory cannot.
	if got.remote {
		if err := f.cache.Put(fl.digest, got.stored); err != nil {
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
	plain, err := image.Decode(digest, stored)
	return plain, err == nil
}
