package pool

import (
	"slices"

	"github.com/paceline-io/paceline/pkg/image"
)

// Roots is a control plane's word on what the pool still needs, which spares each agent from asking all the others. With
// it, an agent that has yet to hear of a new image still keeps the chunks that this shares with a deleted one.
//
// It must be gathered after the last tombstone was written, and in the order in which a chunk passes from one user to the
// next: the nodes' volumes, then their complete imports, then the images.
type Roots struct {
	// Digests names, sorted, every image without a tombstone, the image of every volume, and every complete import
	// without a tombstone.
	Digests []image.Digest `json:"digests"`
}

// NewRoots returns the roots with these digests, which may repeat or be zero.
func NewRoots(digests []image.Digest) *Roots {
	digests = slices.DeleteFunc(slices.Clone(digests), image.Digest.IsZero)
	slices.SortFunc(digests, func(a, b image.Digest) int { return slices.Compare(a[:], b[:]) })
	return &Roots{Digests: slices.Compact(digests)}
}
