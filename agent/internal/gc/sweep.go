// Package gc deletes the chunks on a node that nothing in the pool uses.
//
// Chunks are shared and carry no counts, so a sweep marks: it lists the node's chunks, asks every agent of the pool
// what it uses, walks those manifests, and deletes what is left. It needs no leader and trusts no one agent's view:
//
//   - An image is safe if any agent remembers it. So an agent whose own view is stale deletes nothing that is new.
//   - A running import is safe. What it sent before the agents were asked is in its agent's answer, and what it sends
//     afterwards is spared by the store.
//   - Without an answer from every agent, or with a manifest that cannot be read, nothing more is deleted.
package gc

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/paceline-io/paceline/agent/internal/copies"
	"github.com/paceline-io/paceline/agent/internal/fetch"
	"github.com/paceline-io/paceline/agent/internal/imageindex"
	"github.com/paceline-io/paceline/agent/internal/members"
	"github.com/paceline-io/paceline/agent/internal/store"
	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/pkg/image"
)

// passLimit bounds the chunks that are judged at once, and so memory. A larger store takes several passes.
const passLimit = 1 << 19

// Node is the node that sweeps.
type Node struct {
	Store   *store.Store
	Cache   *store.Cache
	Fetcher *fetch.Fetcher
	Members *members.Members
	Images  *imageindex.Index
}

// Result says what a sweep found.
type Result struct {
	// Done lists the tombstones that need no other sweep. One whose image still has a volume is not among them.
	Done []string
	// Unused lists the digests of their images, unless another image has the same.
	Unused []image.Digest
}

// Run sweeps the node for the given tombstones. The images of other tombstones are kept as far as they can be read.
func Run(ctx context.Context, n Node, due []string) (Result, error) {
	var r *roots
	for bucket := 0; bucket < store.Buckets; {
		var err error
		if bucket, r, err = n.pass(ctx, bucket, due); err != nil {
			return Result{}, err
		}
	}
	var result Result
	for _, id := range due {
		digest := n.Images.Page().Images[id].Digest
		if _, shared := r.images[digest]; shared || digest.IsZero() {
			result.Done = append(result.Done, id)
		} else if !r.held[digest] {
			result.Done, result.Unused = append(result.Done, id), append(result.Unused, digest)
		}
	}
	return result, nil
}

// pass sweeps buckets from the given one on, and returns the first that it has left.
func (n Node) pass(ctx context.Context, bucket int, due []string) (int, *roots, error) {
	removal := n.Store.BeginRemoval()
	defer removal.End()

	unused := map[image.Digest]struct{}{}
	for ; bucket < store.Buckets && len(unused) < passLimit; bucket++ {
		placed, err := n.Store.List(byte(bucket))
		if err != nil {
			return 0, nil, err
		}
		for _, entry := range append(placed, n.Cache.List(byte(bucket))...) {
			unused[entry.Digest] = struct{}{}
		}
	}
	r, err := n.gather(ctx)
	if err == nil && len(unused) > 0 {
		err = n.mark(ctx, r, due, unused)
	}
	if err != nil {
		return 0, nil, err
	}

	for digest := range unused {
		if r.keys[digest.Key()] {
			continue
		}
		if _, err := removal.Remove(digest); err != nil {
			return 0, nil, err
		}
		if err := errors.Join(n.Fetcher.Forget(digest), ctx.Err()); err != nil {
			return 0, nil, err
		}
	}
	return bucket, r, nil
}

// roots is what the pool's agents use.
type roots struct {
	images map[image.Digest]string // with a description for errors
	held   map[image.Digest]bool   // by a volume or a complete import
	keys   map[uint64]bool
}

func (n Node) gather(ctx context.Context) (*roots, error) {
	r := &roots{images: map[image.Digest]string{}, held: map[image.Digest]bool{}, keys: map[uint64]bool{}}
	page, nodes := n.Images.Page(), n.Members.All()
	known := members.Fingerprint(nodes)
	var mu sync.Mutex
	return r, n.Members.Each(ctx, nodes, func(ctx context.Context, _ string, p peer.Peer) error {
		uses, err := p.Uses(ctx)
		switch {
		case err != nil:
			return err
		case uses.Members != known: // one of the two does not know of a node, which may be importing
			return errors.New("it has another list of the pool's nodes")
		case slices.ContainsFunc(uses.Offered, page.Deleted):
			return errors.New("it has not heard of a deletion, and may still make a volume of the image")
		}
		mu.Lock()
		defer mu.Unlock()
		for _, img := range uses.Images {
			if !page.Deleted(img.Origin) {
				r.images[img.Digest] = fmt.Sprintf("image %s/%s (%s)", img.Namespace, img.Name, img.Origin)
			}
		}
		for _, root := range uses.Roots {
			r.held[root] = true
		}
		for _, key := range uses.Keys {
			r.keys[key] = true
		}
		return nil
	})
}

// mark takes what is in use out of unused.
func (n Node) mark(ctx context.Context, r *roots, due []string, unused map[image.Digest]struct{}) error {
	keep := func(root image.Digest) error {
		return copies.Walk(ctx, root, n.Fetcher, func(_ int64, digest image.Digest) error {
			delete(unused, digest)
			return nil
		})
	}
	for root, description := range r.images {
		if err := keep(root); err != nil {
			return fmt.Errorf("the manifest of %s cannot be read: %w", description, err)
		}
	}
	for root := range r.held {
		if _, marked := r.images[root]; marked {
			continue
		}
		if err := keep(root); err != nil {
			return fmt.Errorf("the manifest %s of a volume or an import cannot be read: %w", root, err)
		}
	}
	// Another node's grace for these may be over, and their pages gone.
	page := n.Images.Page()
	for id := range page.Buried {
		if img, known := page.Images[id]; known && !slices.Contains(due, id) {
			if err := keep(img.Digest); err != nil && !errors.Is(err, fetch.ErrLost) {
				return err
			}
		}
	}
	return nil
}
