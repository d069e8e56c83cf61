package agent

import (
	"context"
	"fmt"
	"slices"

	"github.com/paceline-io/paceline/agent/internal/members"
	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/internal/rpc/wire"
	"github.com/paceline-io/paceline/pkg/image"
)

func (s service) Standing(context.Context) (peer.RebalanceStatus, error) {
	status := s.agent.rebalance.status()
	status.ObjectStore = s.agent.objects.View()
	return status, nil
}

func (s service) Holds(ctx context.Context, epoch uint64, digests []image.Digest) ([]bool, error) {
	a := s.agent
	layout := a.members.State().Layout
	if layout.Epoch != epoch {
		return nil, fmt.Errorf("it works from epoch %d, not %d", layout.Epoch, epoch)
	}
	// The node may have a chunk only from a deleted image, and the asker for an image that this one has yet to hear of.
	if len(a.imageIndex.Page().Buried) > 0 {
		if err := a.learnFrom(ctx, wire.Sender(ctx)); err != nil {
			return nil, fmt.Errorf("it has a sweep to come, and cannot learn which images the copies are for: %w", err)
		}
	}
	held, err := a.store.VerifyAndPin(ctx, digests)
	for i := range held {
		held[i] = held[i] && a.owns(digests[i])
	}
	return held, err
}

func (a *Agent) owns(digest image.Digest) bool {
	return slices.Contains(a.members.State().Layout.Owners(digest.Key()), a.config.Node)
}

// Uses looks at things in the order in which a chunk passes from one to the next, so that it cannot slip between two:
// an image that is offered gets a volume, that is committed by an import, and that becomes an image.
// Only agents of the first release need Members and Offered.
func (s service) Uses(context.Context) (uses peer.GCRoots, err error) {
	a := s.agent
	uses.Members = members.Fingerprint(a.members.All())
	for _, img := range a.members.State().Images {
		if !img.Deleting {
			uses.Offered = append(uses.Offered, img.Stored().Origin)
		}
	}
	uses.Roots = a.volumeRoots()
	uses.Keys, err = a.imports.keys()
	uses.Roots, uses.Images = append(uses.Roots, a.imports.roots()...), a.imageIndex.Page().Live()
	return uses, err
}

// roots returns the digests of the images of the node's volumes, and then of its complete imports.
func (a *Agent) roots() []image.Digest { return append(a.volumeRoots(), a.imports.roots()...) }

func (a *Agent) volumeRoots() (roots []image.Digest) {
	if volumes, err := a.volumes(); err == nil {
		for _, volume := range volumes.List() {
			if root := volume.Spec.Image; !root.IsZero() && !slices.Contains(roots, root) {
				roots = append(roots, root)
			}
		}
	}
	return roots
}
