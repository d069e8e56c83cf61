package copies

import (
	"context"
	"errors"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/paceline-io/paceline/agent/internal/fetch"
	"github.com/paceline-io/paceline/agent/store"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

const refillsInFlight = 8

// Refill fetches every chunk and page of an image that the layout places on the node and the store lacks. A chunk
// that cannot be had does not keep the others from being fetched. It never removes a copy.
func Refill(ctx context.Context, node string, layout pool.Layout, root image.Digest, s *store.Store, f *fetch.Fetcher) error {
	var refills errgroup.Group
	refills.SetLimit(refillsInFlight)
	err := Walk(ctx, root, f, func(_ int64, digest image.Digest) error {
		if slices.Contains(layout.Owners(digest.Key()), node) && s.Lacks(digest) {
			refills.Go(func() error {
				stored, err := f.Stored(ctx, digest)
				if err != nil {
					return err
				}
				return s.Put(digest, stored)
			})
		}
		return ctx.Err()
	})
	return errors.Join(err, refills.Wait())
}

// Walk visits every page and chunk of an image, as image.Manifest.Walk does, and leaves the caches as they are.
func Walk(ctx context.Context, root image.Digest, f *fetch.Fetcher, visit func(index int64, digest image.Digest) error) error {
	manifest, err := image.OpenManifest(ctx, root, f.Plain)
	if err != nil {
		return err
	}
	return manifest.Walk(ctx, visit)
}
