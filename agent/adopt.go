package agent

import (
	"context"
	"fmt"
	"slices"

	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/pool/archive"
	"github.com/paceline-io/paceline/pkg/image"
)

// AdoptImage copies an image and its profiles from another pool's bucket, as the image of the given ID. It only reads
// there. The caller has checked the right to the image.
func (a *Agent) AdoptImage(ctx context.Context, imageID string, from pool.Adoption) (pool.Import, error) {
	i, err := a.BeginImport(ctx, imageID)
	if err != nil {
		return pool.Import{}, err
	}
	defer i.Close()
	source, img, err := findAdoptable(i.ctx, a.objects.Foreign(from.Bucket), from)
	if err != nil {
		return pool.Import{}, err
	}
	manifest, err := source.Manifest(i.ctx, img.Digest)
	if err != nil {
		return pool.Import{}, err
	}
	if manifest.ChunkSize() != i.ChunkSize() {
		return pool.Import{}, fmt.Errorf("%w: it has chunks of %d bytes, and this pool's have %d", pool.ErrNotAdoptable, manifest.ChunkSize(), i.ChunkSize())
	}
	profiles, err := source.Profiles(i.ctx, img.Digest, from.Namespace)
	if err != nil {
		return pool.Import{}, err
	}

	err = source.ReadImage(i.ctx, img.Origin, func(index int64, digest image.Digest, stored []byte) error {
		return i.Add(index, digest, stored, manifest.Size())
	})
	if err != nil {
		return pool.Import{}, err
	}
	digest, err := i.writer.Finish(manifest.Size())
	if err != nil {
		return pool.Import{}, err
	}
	if digest != img.Digest {
		return pool.Import{}, fmt.Errorf("%w: its chunks make image %s, not %s", pool.ErrNotAdoptable, digest, img.Digest)
	}
	for _, p := range profiles {
		if err := a.profiles.Adopt(digest, from.Into, p.Name, p.Encoded); err != nil {
			a.log.Warn("Ignoring an adopted image's profile", "profile", p.Name, "error", err)
		}
	}
	return i.record(digest, manifest.Size())
}

// findAdoptable returns the image that an adoption names. Several will do if they have the same content.
func findAdoptable(ctx context.Context, b bucket.Bucket, from pool.Adoption) (source *archive.Archive, found pool.StoredImage, _ error) {
	pools, err := archive.Pools(ctx, b)
	if err != nil {
		return nil, found, err
	}
	for _, p := range slices.DeleteFunc(pools, func(p archive.Pool) bool { return from.PoolID != "" && p.ID != from.PoolID }) {
		candidate := archive.Open(b, p.ID)
		images, err := candidate.Images(ctx)
		if err != nil {
			return nil, found, err
		}
		for _, img := range images {
			switch {
			case img.Namespace != from.Namespace || img.Name != from.Name || !from.Digest.IsZero() && img.Digest != from.Digest:
			case source != nil && img.Digest != found.Digest:
				return nil, found, fmt.Errorf("%w: the bucket has several images %s/%s, so give the digest or the pool", pool.ErrNotAdoptable, from.Namespace, from.Name)
			default:
				source, found = candidate, img
			}
		}
	}
	switch {
	case source != nil:
		return source, found, nil
	case from.Digest.IsZero():
		return nil, found, fmt.Errorf("%w: the bucket has no image %s/%s", pool.ErrNotAdoptable, from.Namespace, from.Name)
	}
	return nil, found, fmt.Errorf("%w: the bucket has no image %s/%s with digest %s", pool.ErrNotAdoptable, from.Namespace, from.Name, from.Digest)
}
