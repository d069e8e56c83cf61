package fetch

import (
	"context"

	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/pkg/image"
)

// backgroundLimit bounds a node's prefetches in flight, and so what a demand read can queue behind on its link.
const backgroundLimit = 16

// Prefetch brings a chunk into memory, behind any demand reads. It reports whether this call fetched the chunk, as
// opposed to finding it cached or on its way.
func (f *Fetcher) Prefetch(ctx context.Context, digest image.Digest, hints Hints) bool {
	if f.background.Acquire(ctx, 1) != nil {
		return false
	}
	defer f.background.Release(1)
	if f.Has(digest) {
		return false
	}
	fl, first := f.board(ctx, digest, peer.Prefetch, hints)
	err := f.await(ctx, fl, nil)
	return err == nil && first && !fl.cached
}
