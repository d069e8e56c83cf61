package volume

import (
	"context"
	"errors"

	"github.com/paceline-io/paceline/agent/internal/fetch"
	"github.com/paceline-io/paceline/pkg/image"
)

var errNotInMemory = errors.New("not in memory")

// ReadCached is the short cut of a warm read. It reports false, and leaves the read to ReadAt, unless the volume has
// written none of the range and all of it is in memory.
func (v *Volume) ReadCached(ctx context.Context, p []byte, off int64) bool {
	manifest := v.manifest.Load()
	if manifest == nil || v.check(off, int64(len(p))) != nil {
		return false
	}
	if !v.knownUnwritten(floor(off), ceil(off+int64(len(p)))-floor(off)) {
		return false
	}
	chunkSize := int64(manifest.ChunkSize())
	for len(p) > 0 {
		part := p[:min(int64(len(p)), chunkSize-off%chunkSize)]
		if !v.readCachedChunk(ctx, manifest, part, off) {
			return false
		}
		p, off = p[len(part):], off+int64(len(part))
	}
	return true
}

// knownUnwritten is unwritten from memory alone.
func (v *Volume) knownUnwritten(off, n int64) bool {
	st := v.state.Load()
	return st.serves() == nil && st.layers.KnownUnwritten(off, n) && v.state.Load() == st
}

func (v *Volume) readCachedChunk(ctx context.Context, manifest *image.Manifest, p []byte, off int64) bool {
	chunkSize := int64(manifest.ChunkSize())
	index := off / chunkSize
	digest, err := manifest.LookupWith(ctx, index, v.pageInMemory)
	switch {
	case err != nil:
		return false
	case digest.IsZero():
		clear(p)
	case !v.fetcher.ReadCached(fetch.Range{Digest: digest, ChunkSize: int(chunkSize), Into: p, Offset: int(off % chunkSize)}, false):
		return false
	default:
		if b := v.booting(); b != nil {
			b.Hit(index, digest)
		}
	}
	if m := v.mapFor(manifest); m != nil {
		v.enter(m, index, digest, v.knownUnwritten) // there is no fetch to wait for
	}
	return true
}

func (v *Volume) pageInMemory(_ context.Context, digest image.Digest) ([]byte, error) {
	if page, ok := v.fetcher.InMemory(digest); ok {
		return page, nil
	}
	return nil, errNotInMemory
}

// Lend is ReadCached into new memory, which it appends to parts. The node cache reuses its own.
func (v *Volume) Lend(ctx context.Context, parts [][]byte, off, n int64) ([][]byte, bool) {
	if v.check(off, n) != nil {
		return nil, false
	}
	p := make([]byte, n)
	if !v.ReadCached(ctx, p, off) {
		return nil, false
	}
	return append(parts, p), true
}
