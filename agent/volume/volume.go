// Package volume is a copy-on-write disk on top of an image. This file is the whole path of a read:
//
//	write cache ─ overlay ─ node cache ─ chunk store ─ peers
//	└─ the volume's own ─┘  └─ the image, shared by all ───┘
//
// A read that has come this way once is entered in the volume's chunk map (share.go). From then on the mounter reads
// the chunk from the node cache by itself, until the volume writes to it.
package volume

import (
	"context"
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

// Volume is a disk that takes reads and writes of any alignment. It is safe for concurrent use.
type Volume struct {
	description description
	fetcher     *fetch.Fetcher
	overlay     *overlay.Overlay
	admit       func(bytes int64) error
	boot        atomic.Pointer[boot.Boot] // nil after a restart
	manifest    atomic.Pointer[image.Manifest]
	writers     *semaphore.Weighted
	sharing     sharing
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

// readImage splits a read by chunks, which lie on different nodes. Those that are not in memory are read side by side.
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
		if !v.readCachedChunk(ctx, manifest, part, at) {
			reads.Go(func() error { return v.readChunk(ctx, manifest, part, at) })
		}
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
		v.share(manifest, index, digest)
		return nil
	}

	r := fetch.Range{Digest: digest, ChunkSize: int(chunkSize), Into: p, Offset: int(off % chunkSize)}
	if b := v.booting(); b != nil {
		err = b.Read(ctx, index, r)
	} else if !v.fetcher.ReadCached(r, true) {
		err = v.fetcher.Read(ctx, r, nil)
	}
	if err == nil {
		v.share(manifest, index, digest)
	}
	return err
}

// lookUp returns a chunk's digest. A volume may be larger than its image, and has zeros beyond it.
func lookUp(ctx context.Context, manifest *image.Manifest, index int64) (image.Digest, error) {
	if index >= manifest.Chunks() {
		return image.Digest{}, nil
	}
	return manifest.Lookup(ctx, index)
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
