package fetch

import (
	"bytes"
	"context"
	"fmt"

	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/internal/slots"
	"github.com/paceline-io/paceline/pkg/image"
)

// Range is a part of a chunk to read.
type Range struct {
	Digest image.Digest
	// ChunkSize is the length that the chunk must have.
	ChunkSize int
	// Into is filled from Offset in the chunk. After a failure it holds garbage.
	Into   []byte
	Offset int
}

func (r Range) copyFrom(plain []byte) error {
	if len(plain) != r.ChunkSize {
		return fmt.Errorf("chunk %s has %d bytes, not %d: %w", r.Digest, len(plain), r.ChunkSize, image.ErrCorrupt)
	}
	copy(r.Into, plain[r.Offset:])
	return nil
}

// ReadCached reads a range if the node has cached its chunk. Without wait, it does not wait for the node's drive.
func (f *Fetcher) ReadCached(r Range, wait bool) bool {
	if plain, ok := f.InMemory(r.Digest); ok {
		return r.copyFrom(plain) == nil
	}
	return f.cache.Read(r.Digest, r.ChunkSize, r.Into, r.Offset, wait)
}

// Read reads a range that somebody is waiting for, and that ReadCached did not have. hints may be nil.
func (f *Fetcher) Read(ctx context.Context, r Range, hints Hints) error {
	return f.demand(ctx, r.Digest, hints, r.copyFrom)
}

// Page returns a page of a manifest, which is read-only. It is an image.GetFunc.
func (f *Fetcher) Page(ctx context.Context, digest image.Digest) ([]byte, error) {
	page, ok := f.InMemory(digest)
	if ok {
		return page, nil
	}
	err := f.demand(ctx, digest, nil, func(plain []byte) error {
		page = bytes.Clone(plain)
		f.memory.Add(digest, heapChunk{plain: page, page: true}, int64(len(page)))
		return nil
	})
	return page, err
}

// demand fetches a chunk and passes it to use, which must not keep it.
func (f *Fetcher) demand(ctx context.Context, digest image.Digest, hints Hints, use func(plain []byte) error) error {
	fl, _ := f.board(ctx, digest, peer.Demand, hints)
	return f.await(ctx, fl, use)
}

// Has reports whether a read of the chunk would need no fetch, and if so gets it ready to be read soon.
func (f *Fetcher) Has(digest image.Digest) bool {
	_, ok := f.memory.Get(digest)
	return ok || f.cache.Preload(digest)
}

// InMemory returns a chunk, read-only, if it is on the heap.
func (f *Fetcher) InMemory(digest image.Digest) ([]byte, bool) {
	chunk, ok := f.memory.Get(digest)
	return chunk.plain, ok
}

// Slot returns where the node cache has a chunk.
func (f *Fetcher) Slot(digest image.Digest) (slots.Chunk, bool) { return f.cache.Find(digest) }
