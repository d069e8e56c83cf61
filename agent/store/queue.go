package store

import (
	"context"
	"sync"
	"time"

	"github.com/paceline-io/paceline/pkg/image"
)

// backgroundShare keeps background reads from starving: one starts after this many demand reads, however busy the
// disk is.
const backgroundShare = 16

// readQueue decides when chunks are read from disk. Concurrent reads of a chunk become one. A demand read starts at
// once. Background reads start one at a time, in order, while no demand read is under way, so an instance never waits
// behind more than one of them.
type readQueue struct {
	read func(image.Digest) ([]byte, error)

	mu         sync.Mutex
	pending    map[image.Digest]*read
	waiting    []*read // background reads, some of which have been hurried or abandoned since
	demands    int     // under way
	background bool    // under way
	passedOver int     // demand reads since the last background read
}

type read struct {
	digest  image.Digest
	readers int
	started time.Time
	done    chan struct{}
	stored  []byte
	err     error
}

func newReadQueue(readChunk func(image.Digest) ([]byte, error)) *readQueue {
	return &readQueue{read: readChunk, pending: map[image.Digest]*read{}}
}

func (q *readQueue) do(ctx context.Context, digest image.Digest, background bool) ([]byte, time.Duration, error) {
	asked := time.Now()
	q.mu.Lock()
	r := q.pending[digest]
	if r == nil {
		r = &read{digest: digest, done: make(chan struct{})}
		q.pending[digest] = r
		if background {
			q.waiting = append(q.waiting, r)
		}
	}
	r.readers++
	if !background {
		q.start(r, false)
	}
	q.advance()
	q.mu.Unlock()

	select {
	case <-r.done:
		return r.stored, max(0, r.started.Sub(asked)), r.err
	case <-ctx.Done():
		q.mu.Lock()
		r.readers--
		q.mu.Unlock()
		return nil, 0, ctx.Err()
	}
}

func (q *readQueue) hurry(digest image.Digest) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if r := q.pending[digest]; r != nil {
		q.start(r, false)
	}
}

// advance starts the next background read if it is its turn. The caller holds mu.
func (q *readQueue) advance() {
	for len(q.waiting) > 0 && !q.background && (q.demands == 0 || q.passedOver >= backgroundShare) {
		r := q.waiting[0]
		q.waiting[0], q.waiting = nil, q.waiting[1:]
		if r.readers == 0 && r.started.IsZero() {
			delete(q.pending, r.digest)
			continue
		}
		q.start(r, true)
	}
}

// start begins a read unless it has begun. The caller holds mu.
func (q *readQueue) start(r *read, background bool) {
	if !r.started.IsZero() {
		return
	}
	r.started = time.Now()
	if background {
		q.background, q.passedOver = true, 0
	} else {
		q.demands++
		q.passedOver++
	}
	go func() {
		r.stored, r.err = q.read(r.digest)
		q.mu.Lock()
		defer q.mu.Unlock()
		if background {
			q.background = false
		} else {
			q.demands--
		}
		delete(q.pending, r.digest)
		close(r.done)
		q.advance()
	}()
}
