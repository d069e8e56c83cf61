package volume

import (
	"context"
	"errors"

	"github.com/paceline-io/paceline/agent/internal/overlay"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

// extentSteps bounds the lookups that one call of Extent joins into a run, and so its time to about a millisecond.
const extentSteps = 8192

// Extent describes the run of bytes at off, of at most limit: zero is true only if all of it reads as zeros. It
// fetches no data, and of the manifest only what the run's start needs. The next run may be of the same sort.
func (v *Volume) Extent(ctx context.Context, off, limit int64) (n int64, zero bool, err error) {
	if err := v.check(off, limit); err != nil {
		return 0, false, err
	}
	err = v.onLayers(func(layers overlay.Stack) (err error) {
		n, zero, err = v.extent(ctx, layers, off, limit)
		return err
	})
	if errors.Is(err, pool.ErrNotHome) { // any of it may have been written
		return limit, false, nil
	}
	return n, zero, err
}

func (v *Volume) extent(ctx context.Context, layers overlay.Stack, off, limit int64) (n int64, zero bool, err error) {
	if n, zero, err = v.shortExtent(ctx, layers, off, limit, v.fetcher.Page); err != nil {
		return 0, false, err
	}
	for step := 0; n < limit && step < extentSteps; step++ {
		more, alsoZero, err := v.shortExtent(ctx, layers, off+n, limit-n, v.pageInMemory)
		if err != nil || alsoZero != zero {
			break
		}
		n += more
	}
	return n, zero, nil //nolint:nilerr // a step that fails ends the run, and the next call starts with it
}

// shortExtent describes one run of the overlay or, where that has nothing, of the manifest.
func (v *Volume) shortExtent(ctx context.Context, layers overlay.Stack, off, limit int64, pages image.GetFunc) (n int64, zero bool, err error) {
	// Written sectors need no manifest. For others it comes first, so that the overlay looks no further than its run.
	start := floor(off)
	_, first, err := layers.Content(start, sectorSize)
	if err == nil && first == overlay.Base {
		limit, zero, err = v.imageExtent(ctx, off, limit, pages)
	}
	if err != nil {
		return 0, false, err
	}
	n, content, err := layers.Content(start, ceil(off+limit)-start)
	return min(limit, start+n-off), content == overlay.Zeros || zero && content == overlay.Base, err
}

func (v *Volume) imageExtent(ctx context.Context, off, limit int64, pages image.GetFunc) (n int64, zero bool, err error) {
	manifest, err := v.openManifest(ctx)
	if err != nil {
		return 0, false, err
	}
	chunkSize := int64(manifest.ChunkSize())
	index := off / chunkSize
	if index >= manifest.Chunks() {
		return limit, true, nil
	}
	digest, err := manifest.LookupWith(ctx, index, pages)
	if err != nil {
		return 0, false, err
	}
	chunks := int64(1)
	if digest.IsZero() {
		chunks, err = manifest.ZeroRun(ctx, index) // which reads the pages that were just found
	}
	return min(limit, chunks*chunkSize-off%chunkSize), digest.IsZero(), err
}
