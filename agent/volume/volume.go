// Package volume is a copy-on-write disk on top of an image. This file is the whole path of a read:
//
//	write cache ─ overlay ─ memory ─ node cache ─ chunk store ─ peers
//	└─ the volume's own ─┘  └─ the image, shared by the node's volumes ─┘
package volume

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"syscall"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/paceline-io/paceline/agent/internal/boot"
	"github.com/paceline-io/paceline/agent/internal/fetch"
	"github.com/paceline-io/paceline/agent/internal/overlay"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	sectorSize = 512
	// chunksAtOnce bounds the fetches that one long read has in flight.
	chunksAtOnce = 16
)

var (
	errNotInMemory = errors.New("not in memory")
	// zeroChunk is never written, and so takes no memory.
	zeroChunk [image.MaxChunkSize]byte
)

// Volume is a disk that takes reads and writes of any alignment. It is safe for concurrent use.
type Volume struct {
	description description
	fetcher     *fetch.Fetcher
	overlay     *overlay.Overlay
	admit       func(bytes int64) error
	boot        atomic.Pointer[boot.Boot] // nil after a restart
	manifest    atomic.Pointer[image.Manifest]
	writers     *semaphore.Weighted
}

// Size returns the volume's size in bytes.
func (v *Volume) Size() int64 { return v.description.Size }

// ReadAt fills p. It returns the right bytes or an error, never zeros in place of a chunk that is out of reach.
func (v *Volume) ReadAt(ctx context.Context, p []byte, off int64) error {
	if err := v.check(off, int64(len(p))); err != nil || len(p) == 0 {
		return err
	}
	if start, end := floor(off), ceil(off+int64(len(p))); end-start != int64(len(p)) {
		sectors := make([]byte, end-start)
		err := v.ReadAt(ctx, sectors, start)
		copy(p, sectors[off-start:])
		return err
	}
	// What the volume has written comes from the write cache or the overlay, and the rest from the image.
	return v.overlay.Read(p, off, func(p []byte, off int64) error { return v.readImage(ctx, p, off) })
}

// readImage splits a read by chunks, which lie on different nodes and so are fetched side by side.
func (v *Volume) readImage(ctx context.Context, p []byte, off int64) error {
	manifest, err := v.openManifest(ctx)
	if err != nil {
		return err
	}
	chunkSize := int64(manifest.ChunkSize())
	if off%chunkSize+int64(len(p)) <= chunkSize {
		return v.readChunk(ctx, manifest, p, off)
	}

	var reads errgroup.Group
	reads.SetLimit(chunksAtOnce)
	for len(p) > 0 {
		part, at := p[:min(int64(len(p)), chunkSize-off%chunkSize)], off
		reads.Go(func() error { return v.readChunk(ctx, manifest, part, at) })
		p, off = p[len(part):], off+int64(len(part))
	}
	return reads.Wait()
}

// readChunk reads within one chunk. The fetcher looks in the nearest place first and verifies what it finds. While
// the instance boots, the read also feeds its access profile and holds back its prefetcher.
func (v *Volume) readChunk(ctx context.Context, manifest *image.Manifest, p []byte, off int64) error {
	chunkSize := int64(manifest.ChunkSize())
	index := off / chunkSize
	digest, err := lookUp(ctx, manifest, index)
	if err != nil {
		return err
	}
	if digest.IsZero() {
		clear(p)
		return nil
	}

	var chunk []byte
	if b := v.booting(); b != nil {
		chunk, err = b.Read(ctx, index, digest)
	} else {
		chunk, err = v.fetcher.Get(ctx, digest, nil)
	}
	if err != nil {
		return err
	}
	if int64(len(chunk)) != chunkSize {
		return fmt.Errorf("chunk %d has %d bytes, not %d: %w", index, len(chunk), chunkSize, image.ErrCorrupt)
	}
	copy(p, chunk[off%chunkSize:])
	return nil
}

// lookUp returns a chunk's digest. A volume may be larger than its image, and has zeros beyond it.
func lookUp(ctx context.Context, manifest *image.Manifest, index int64) (image.Digest, error) {
	if index >= manifest.Chunks() {
		return image.Digest{}, nil
	}
	return manifest.Lookup(ctx, index)
}

// Lend is the short cut of a warm read: it appends to parts the chunks' own memory, which is read-only. It reports
// false, and leaves the read to ReadAt, unless the volume has written none of the range and all of it is in memory.
func (v *Volume) Lend(ctx context.Context, parts [][]byte, off, n int64) ([][]byte, bool) {
	manifest := v.manifest.Load()
	if manifest == nil || v.check(off, n) != nil {
		return nil, false
	}
	if written, err := v.wroteWithin(floor(off), ceil(off+n)); written || err != nil {
		return nil, false
	}
	chunkSize := int64(manifest.ChunkSize())
	for end := off + n; off < end; off += chunkSize - off%chunkSize {
		chunk, ok := v.chunkInMemory(ctx, manifest, off/chunkSize)
		if !ok || int64(len(chunk)) != chunkSize {
			return nil, false
		}
		parts = append(parts, chunk[off%chunkSize:min(chunkSize, off%chunkSize+end-off)])
	}
	return parts, true
}

func (v *Volume) chunkInMemory(ctx context.Context, manifest *image.Manifest, index int64) ([]byte, bool) {
	digest, err := manifest.LookupWith(ctx, index, v.pageInMemory)
	if err != nil {
		return nil, false
	}
	if digest.IsZero() {
		return zeroChunk[:manifest.ChunkSize()], true
	}
	chunk, ok := v.fetcher.InMemory(digest)
	if b := v.booting(); ok && b != nil {
		chunk, err = b.Read(ctx, index, digest) // which records the read
	}
	return chunk, ok && err == nil
}

func (v *Volume) pageInMemory(_ context.Context, digest image.Digest) ([]byte, error) {
	if page, ok := v.fetcher.InMemory(digest); ok {
		return page, nil
	}
	return nil, errNotInMemory
}

// Extent describes the run of bytes at off, of at most limit: zero is true only if all of it reads as zeros. It
// fetches no data.
func (v *Volume) Extent(ctx context.Context, off, limit int64) (n int64, zero bool, err error) {
	if err := v.check(off, limit); err != nil {
		return 0, false, err
	}
	start := floor(off)
	n, written, err := v.overlay.Extent(start, ceil(off+limit)-start)
	if err != nil {
		return 0, false, err
	}
	limit = min(limit, start+n-off)
	if written {
		return limit, false, nil
	}

	manifest, err := v.openManifest(ctx)
	if err != nil {
		return 0, false, err
	}
	chunkSize := int64(manifest.ChunkSize())
	if off/chunkSize >= manifest.Chunks() {
		return limit, true, nil
	}
	zeros, err := manifest.ZeroRun(ctx, off/chunkSize)
	return min(limit, max(zeros, 1)*chunkSize-off%chunkSize), zeros > 0, err
}

// openManifest opens the manifest on first use, so that an agent can start while its peers are away.
func (v *Volume) openManifest(ctx context.Context) (*image.Manifest, error) {
	if manifest := v.manifest.Load(); manifest != nil {
		return manifest, nil
	}
	manifest, err := image.OpenManifest(ctx, v.description.Spec.Image, v.fetcher.Page)
	if err == nil {
		v.manifest.Store(manifest)
	}
	return manifest, err
}

func (v *Volume) check(off, n int64) error {
	if off < 0 || n < 0 || n > v.Size()-off {
		return fmt.Errorf("%d bytes at offset %d lie outside the volume's %d: %w", n, off, v.Size(), syscall.EINVAL)
	}
	return nil
}

func floor(off int64) int64 { return off &^ (sectorSize - 1) }
func ceil(off int64) int64  { return floor(off + sectorSize - 1) }
