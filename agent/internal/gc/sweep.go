// Package gc deletes the chunks on a node that nothing in the pool uses.
//
// Chunks are shared and carry no counts, so a sweep marks: it lists the node's chunks, walks the manifests that are in
// use, and deletes what is left. It asks no node but those that have lately sent it chunks. A chunk stays for one of these:
//
//   - The node remembers an image that has it and no tombstone, or has a volume or an import of its own that does.
//   - The control plane's roots name such an image. They are later than the tombstones, so a node that has yet to hear
//     of a commit does not take its chunks for those of the deleted image that it was made from.
//   - It is pinned for the node that sent it, as for an import that runs or is not an image here yet. What is sent
//     during the sweep is spared by the store.
//
// Without roots, or with a manifest that cannot be read, nothing more is deleted.
package gc

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/paceline-io/paceline/agent/internal/copies"
	"github.com/paceline-io/paceline/agent/internal/fetch"
	"github.com/paceline-io/paceline/agent/internal/imageindex"
	"github.com/paceline-io/paceline/agent/internal/members"
	"github.com/paceline-io/paceline/agent/internal/store"
	"github.com/paceline-io/paceline/pkg/image"
)

// passLimit bounds the chunks that are judged at once, and so memory. A larger store takes several passes.
const passLimit = 1 << 19

var errNoRoots = errors.New("the control plane has not said what the pool still uses")

// Node is the node that sweeps.
type Node struct {
	Store   *store.Store
	Cache   *store.Cache
	Fetcher *fetch.Fetcher
	Members *members.Members
	Images  *imageindex.Index
	// Own returns the roots of the node's own volumes and complete imports.
	Own func() []image.Digest
}

// Result says what a sweep found.
type Result struct {
	// Done lists the tombstones that need no other sweep. One whose image still has a volume is not among them, and
	// none is if a chunk has stayed only because its sender is away.
	Done []string
	// Unused lists the digests of their images, unless another image has the same.
	Unused []image.Digest
}

type sweep struct {
	Node
	pins *Pins
	due  []string

	// These are of the last pass.
	page   *imageindex.Page
	images map[image.Digest]string // with a description for errors
	held   map[image.Digest]bool   // by a volume, a complete import, or an image that the node does not know

	doubtful bool
}

// Run sweeps the node for the given tombstones. The images of other tombstones are kept as far as they can be read.
func Run(ctx context.Context, n Node, pins *Pins, due []string) (result Result, err error) {
	if n.Images.Page().Roots == nil {
		return result, errNoRoots
	}
	s := &sweep{Node: n, pins: pins, due: due}
	for bucket := 0; bucket < store.Buckets; {
		if bucket, err = s.pass(ctx, bucket); err != nil {
			return result, err
		}
	}
	if s.doubtful {
		return result, nil
	}
	for _, id := range due {
		digest := s.page.Images[id].Digest
		if _, shared := s.images[digest]; shared || digest.IsZero() {
			result.Done = append(result.Done, id)
		} else if !s.held[digest] {
			result.Done, result.Unused = append(result.Done, id), append(result.Unused, digest)
		}
	}
	return result, nil
}

// pass sweeps buckets from the given one on, and returns the first that it has left.
func (s *sweep) pass(ctx context.Context, bucket int) (int, error) {
	removal := s.Store.BeginRemoval()
	defer removal.End()

	unused := map[image.Digest]struct{}{}
	for ; bucket < store.Buckets && len(unused) < passLimit; bucket++ {
		placed, err := s.Store.List(byte(bucket))
		if err != nil {
			return 0, err
		}
		for _, entry := range append(placed, s.Cache.List(byte(bucket))...) {
			unused[entry.Digest] = struct{}{}
		}
	}
	// Pins come first, since a chunk loses its pin once the node knows its image.
	pinned, err := s.pins.Keys(ctx)
	if err == nil {
		err = s.gather()
	}
	if err == nil && len(unused) > 0 {
		err = s.mark(ctx, unused)
	}
	if err != nil {
		return 0, err
	}

	for digest := range unused {
		if confirmed, isPinned := pinned[digest.Key()]; isPinned {
			s.doubtful = s.doubtful || !confirmed
			continue
		}
		if _, err := removal.Remove(digest); err != nil {
			return 0, err
		}
		if err := errors.Join(s.Fetcher.Forget(digest), ctx.Err()); err != nil {
			return 0, err
		}
	}
	return bucket, nil
}

func (s *sweep) gather() error {
	own := s.Own()
	if s.page = s.Images.Page(); s.page.Roots == nil {
		return errNoRoots
	}
	s.images, s.held = map[image.Digest]string{}, map[image.Digest]bool{}
	for _, img := range s.page.Live() {
		s.images[img.Digest] = fmt.Sprintf("image %s/%s (%s)", img.Namespace, img.Name, img.Origin)
	}
	for _, root := range slices.Concat(own, s.page.Roots.Digests) {
		s.held[root] = true
	}
	return nil
}

// mark takes what is in use out of unused.
func (s *sweep) mark(ctx context.Context, unused map[image.Digest]struct{}) error {
	keep := func(root image.Digest) error {
		return copies.Walk(ctx, root, s.Fetcher, func(_ int64, digest image.Digest) error {
			delete(unused, digest)
			return nil
		})
	}
	for root, description := range s.images {
		if err := keep(root); err != nil {
			return fmt.Errorf("the manifest of %s cannot be read: %w", description, err)
		}
	}
	for root := range s.held {
		if _, marked := s.images[root]; marked {
			continue
		}
		if err := keep(root); err != nil {
			return fmt.Errorf("the manifest %s of a volume or an import cannot be read: %w", root, err)
		}
	}
	// Another node's grace for these may be over, and their pages gone.
	for id := range s.page.Buried {
		if img, known := s.page.Images[id]; known && !slices.Contains(s.due, id) {
			if err := keep(img.Digest); err != nil && !errors.Is(err, fetch.ErrLost) {
				return err
			}
		}
	}
	return nil
}
