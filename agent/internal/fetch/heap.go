package fetch

import (
	"bytes"
	"errors"
	"syscall"

	"github.com/paceline-io/paceline/internal/base/bufpool"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	// relayBytes bounds the stored forms of the latest arrivals, which other nodes may be sent here for.
	relayBytes = 48 << 20
	// relayRatio makes a chunk that compresses better than this count as if it did not. Few nodes ask for one that
	// arrived long ago.
	relayRatio = 3
)

// heapChunk is a manifest's page, or a chunk that the node cache could not be relied on to keep.
type heapChunk struct {
	plain []byte
	page  bool
}

// Resize bounds the chunks kept on the heap, in bytes.
func (f *Fetcher) Resize(memory int64) {
	f.memoryLimit.Store(memory)
	f.memory.Resize(memory)
	f.relayable.Resize(min(memory, relayBytes))
}

// HeapBytes returns how much of the heap plain chunks are expected to take.
func (f *Fetcher) HeapBytes() int64 {
	if f.cacheIsSmall() {
		return f.memoryLimit.Load()
	}
	return f.memory.Bytes()
}

// cacheIsSmall reports whether the heap may hold more chunks than the node cache can.
func (f *Fetcher) cacheIsSmall() bool { return f.cache.Capacity() < f.memoryLimit.Load() }

// decodeFor verifies a chunk. An instance's is copied to the node cache and to its readers, so it gets a buffer to reuse.
func (f *Fetcher) decodeFor(r *request, stored []byte) (got result, err error) {
	got.stored = stored
	if f.decode != nil {
		got.plain, err = f.decode(r.digest, stored)
		return got, err
	}
	var into []byte
	if r.pooled {
		got.buffer = bufpool.Get(f.members.State().Settings.ChunkSize)
		into = got.buffer.Bytes
	}
	got.plain, err = image.DecodeInto(into, r.digest, stored)
	return got, err
}

// addToCache puts a flight's chunk in the node cache, and on the heap if that cannot be relied on to have it.
func (f *Fetcher) addToCache(fl *flight) {
	if fl.remote {
		f.relayable.Add(fl.digest, fl.stored, int64(max(len(fl.stored), len(fl.plain)/relayRatio)))
	}
	kept, err := f.cache.Put(fl.digest, fl.plain)
	if err != nil && !errors.Is(err, syscall.ENOSPC) {
		f.log.Warn("Could not write to the node cache", "chunk", fl.digest, "error", err)
	}
	if kept && !f.cacheIsSmall() {
		return
	}
	plain := fl.plain
	if fl.buffer != nil {
		plain = bytes.Clone(plain)
	}
	f.memory.Add(fl.digest, heapChunk{plain: plain}, int64(len(plain)))
	f.spilled.Store(true)
}

// DrainHeap moves chunks from the heap to the node cache once that has room again, since the mounter can read them only
// there. It is meant to be called every few seconds.
func (f *Fetcher) DrainHeap() {
	if f.cacheIsSmall() || !f.spilled.Swap(false) {
		return
	}
	for _, digest := range f.memory.Digests() {
		chunk, ok := f.memory.Get(digest)
		if !ok || chunk.page {
			continue
		}
		if _, err := f.cache.Put(digest, chunk.plain); err != nil {
			f.spilled.Store(true)
			return
		}
		f.memory.Remove(digest)
	}
}
