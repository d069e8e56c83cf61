package objectstore

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/paceline-io/paceline/agent/internal/store"
	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/internal/pool/archive"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	// fillLimit bounds the chunks that a node fetches from the bucket at once.
	fillLimit = 128
	// fillWait is how long a reader is kept waiting, which is less than it waits for a node. The fill itself goes on.
	// Once the bucket has been silent for that long, a reader waits only for silentWait, since another node may have the chunk.
	fillWait    = 4 * time.Second
	silentWait  = 50 * time.Millisecond
	fillTimeout = time.Minute
)

// fill is the one request to the bucket that all readers of a chunk share.
type fill struct {
	done  chan struct{}
	chunk store.Chunk
	err   error
}

// Fill returns a chunk that the node's store lacks, and keeps it if the node owns it. The error wraps fs.ErrNotExist if the
// pool has no bucket or that has no such chunk, and otherwise peer.ErrObjectStore.
func (s *Store) Fill(ctx context.Context, digest image.Digest) (store.Chunk, error) {
	c := s.current.Load()
	if c == nil {
		return store.Chunk{}, fs.ErrNotExist
	}
	s.mu.Lock()
	f := s.flights[digest]
	if f == nil && s.life.Err() == nil {
		f = &fill{done: make(chan struct{})}
		s.flights[digest] = f
		s.work.Go(func() { s.runFill(c, digest, f) })
	}
	s.mu.Unlock()
	if f == nil {
		return store.Chunk{}, s.life.Err()
	}

	select {
	case <-f.done:
	case <-time.After(c.patience()):
		return store.Chunk{}, fmt.Errorf("%w: it is slow to answer", peer.ErrObjectStore)
	case <-ctx.Done():
		return store.Chunk{}, ctx.Err()
	}
	switch {
	case errors.Is(f.err, archive.ErrNoChunk):
		return store.Chunk{}, fs.ErrNotExist
	case f.err != nil: // not wrapped, since damage there is none of this node's
		return store.Chunk{}, fmt.Errorf("%w: %s", peer.ErrObjectStore, f.err.Error())
	}
	return f.chunk, nil
}

func (c *connection) patience() time.Duration {
	if since := c.unansweredSince.Load(); since != nil && time.Since(*since) >= fillWait {
		return silentWait
	}
	return fillWait
}

func (s *Store) runFill(c *connection, digest image.Digest, f *fill) {
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.flights, digest)
	}()
	ctx, cancel := context.WithTimeout(c.life, fillTimeout)
	defer cancel()
	chunks := s.config.Chunks
	if f.chunk, f.err = chunks.Get(ctx, digest, true); f.err == nil { // another fill has just ended
		close(f.done)
		return
	}
	if f.err = s.fills.Acquire(ctx, 1); f.err != nil {
		close(f.done)
		return
	}
	defer s.fills.Release(1) // after the write, so that a slow disk bounds what waits for it

	began := time.Now()
	c.unansweredSince.CompareAndSwap(nil, &began)
	f.chunk.Stored, f.err = c.archive.Chunk(ctx, digest)
	if f.err == nil || errors.Is(f.err, archive.ErrNoChunk) {
		c.unansweredSince.Store(nil)
	}
	if f.chunk.Took, f.chunk.At = time.Since(began), time.Now(); f.err == nil {
		chunks.Remember(digest, f.chunk)
	}
	close(f.done)
	if m := s.config.Members; f.err == nil && slices.Contains(m.State().Layout.Owners(digest.Key()), m.Self()) {
		_ = chunks.Put(digest, f.chunk.Stored) // the backfill tries again, and reports a failure
	}
}
