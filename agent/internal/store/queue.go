package store

import (
	"context"
	"sync"
	"time"

	"github.com/paceline-io/paceline/pkg/image"
)

const (
	// backgroundShare keeps background reads from starving: one starts after this many demand reads, however busy the
	// disk is.
	backgroundShare = 16
	// anticipation divides the time of a demand read into the pause after it.
	anticipation = 4
)

// readQueue decides when chunks are read from disk. Concurrent reads of a chunk become one. A demand read starts at
// once. Background reads start one at a time, in order, while no demand read is under way, so an instance never waits
// behind more than one of them. After a demand read the disk is kept idle for a part of the time that it took, since
// the next often follows at once and a read cannot be taken back.
type readQueue struct {
	read func(image.Digest) (Chunk, error)

	mu         sync.Mutex
	pending    map[image.Digest]*read
	waiting    []*read // background reads, some of which have been promoted or abandoned since
	demands    int     // under way
	background bool    // under way
	passedOver int     // demand reads since the last background read
	idleUntil  time.Time
}

type read struct {
	digest  image.Digest
	readers int
	started bool
	done    chan struct{}
	chunk   Chunk
	err     error
}

func newReadQueue(readChunk func(image.Digest) (Chunk, error)) *readQueue {
	return &readQueue{read: readChunk, pending: map[image.Digest]*read{}}
}

func (q *readQueue) do(ctx context.Context, digest image.Digest, background bool) (Chunk, error) {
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
		return r.chunk, r.err
	case <-ctx.Done():
		q.mu.Lock()
		r.readers--
		q.mu.Unlock()
		return Chunk{}, ctx.Err()
	}
}

func (q *readQueue) promote(digest image.Digest) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if r := q.pending[digest]; r != nil {
		q.start(r, false)
	}
}

// wait returns once the reads that have started are over.
func (q *readQueue) wait() {
	var started []*read
	q.mu.Lock()
	for _, r := range q.pending {
		if r.started {
			started = append(started, r)
		}
	}
	q.mu.Unlock()
	for _, r := range started {
		<-r.done
	}
}

// advance starts the next background read if it is its turn. The caller holds mu.
func (q *readQueue) advance() {
	for len(q.waiting) > 0 && !q.background && (q.passedOver >= backgroundShare || q.demands == 0 && !time.Now().Before(q.idleUntil)) {
		r := q.waiting[0]
		q.waiting[0], q.waiting = nil, q.waiting[1:]
		if r.readers == 0 && !r.started {
			delete(q.pending, r.digest)
			continue
		}
		q.start(r, true)
	}
}

// anticipate holds background reads back for a while. The caller holds mu.
func (q *readQueue) anticipate(pause time.Duration) {
	q.idleUntil = time.Now().Add(pause)
	time.AfterFunc(pause, func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		q.advance()
	})
}

// start begins a read unless it has begun. The caller holds mu.
func (q *readQueue) start(r *read, background bool) {
	if r.started {
		return
	}
	r.started = true
	if background {
		q.background, q.passedOver = true, 0
	} else {
		q.demands++
		q.passedOver++
	}
	go func() {
		r.chunk, r.err = q.read(r.digest)
		q.mu.Lock()
		defer q.mu.Unlock()
		if background {
			q.background = false
		} else {
			q.demands--
			q.anticipate(r.chunk.Took / anticipation)
		}
		delete(q.pending, r.digest)
		close(r.done)
		q.advance()
	}()
}
