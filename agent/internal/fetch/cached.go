package fetch

import (
	"bytes"
	"context"
	"fmt"

	"github.com/paceline-io/paceline/internal/nodecache/slots"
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

// Page returns a page of a manifest, which is read-only. It is an image.GetFunc.
func (f *Fetcher) Page(ctx context.Context, digest image.Digest) ([]byte, error) {
	page, ok := f.InMemory(digest)
	if ok {
		return page, nil
	}
	err := f.fetchOnDemand(ctx, digest, nil, func(plain []byte) error {
		page = bytes.Clone(plain)
		f.memory.Add(digest, heapChunk{plain: page, page: true}, int64(len(page)))
		return nil
	})
	return page, err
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

// fromCaches finds a chunk from before a restart, or one that has arrived since the caller looked.
func (f *Fetcher) fromCaches(digest image.Digest) (result, bool) {
	if plain, ok := f.InMemory(digest); ok {
		return result{plain: plain}, true
	}
	if buffer, ok := f.cache.Load(digest); ok {
		return result{plain: buffer.Bytes, buffer: buffer}, true
	}
	return result{}, false
}
