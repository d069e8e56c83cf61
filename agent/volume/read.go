package volume

import (
	"context"

	"golang.org/x/sync/errgroup"

	"github.com/paceline-io/paceline/agent/internal/fetch"
	"github.com/paceline-io/paceline/agent/internal/overlay"
	"github.com/paceline-io/paceline/pkg/image"
)

// This file is the path of a read that has reached the agent, from top to bottom:
//
//  1. What the volume has written comes from the write cache or the overlay, at its home.
//  2. The rest is split into the image's chunks.
//  3. The manifest names each chunk by its digest.
//  4. The node cache may have the chunk.
//  5. If not, it is fetched from the node's own store or from a peer, and verified.
//  6. The chunk is entered in the volume's chunk map. From then on the mounter reads it from the node cache by itself,
//     until the volume writes to it.

// chunksAtOnce bounds the fetches that one long read has in flight.
const chunksAtOnce = 16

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
	// Step 1 calls back for each run that the volume has not written.
	readImage := func(p []byte, off int64) error { return v.readImage(ctx, p, off) }
	return v.route(
		func() error {
			return v.onLayers(func(layers overlay.Stack) error { return layers.Read(p, off, readImage) })
		},
		func() error { return v.forwardRead(ctx, p, off, readImage) })
}

// readImage is step 2. It splits a read by chunks, which lie on different nodes. Those that are not in memory are read side by side.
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

// readChunk is steps 3 to 6, for a read within one chunk. Package fetch has the details of step 5 in its own read.go.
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
		err = b.Read(ctx, index, r) // the same two steps, which also feed the access profile and hold back the prefetcher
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
	digest, chunkSize := v.state.Load().Spec.Image, v.config.Node.Members.State().Settings.ChunkSize
	if digest.IsZero() && chunkSize == 0 { // any will do until the pool's is known
		return blankManifest(ctx, image.MaxChunkSize)
	}
	manifest, err := v.config.openManifest(ctx, digest)
	if err == nil {
		v.manifest.Store(manifest)
	}
	return manifest, err
}

func (c *Config) openManifest(ctx context.Context, digest image.Digest) (*image.Manifest, error) {
	if digest.IsZero() {
		return blankManifest(ctx, c.Node.Members.State().Settings.ChunkSize)
	}
	return image.OpenManifest(ctx, digest, c.Node.Fetcher.Page)
}

// blankManifest stands in for the image of a blank volume. It is that of one sector of zeros, and is stored nowhere.
func blankManifest(ctx context.Context, chunkSize int) (*image.Manifest, error) {
	var page []byte
	builder, err := image.NewBuilder(chunkSize, func(_ context.Context, digest image.Digest, stored []byte) (err error) {
		page, err = image.Decode(digest, stored)
		return err
	})
	if err != nil {
		return nil, err
	}
	root, err := builder.Finish(ctx, sectorSize)
	if err != nil {
		return nil, err
	}
	return image.OpenManifest(ctx, root, func(context.Context, image.Digest) ([]byte, error) { return page, nil })
}
