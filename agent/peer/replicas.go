package peer

import (
	"context"

	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

// ReplicaVerifier is the part of a Peer that an agent asks before it removes a chunk.
type ReplicaVerifier interface {
	// Standing says how far the peer has followed the placement.
	Standing(ctx context.Context) (RebalanceStatus, error)
	// Holds reports for each chunk whether the peer owns it and has a sound, durable copy. It fails unless the peer
	// works from that epoch. No removal that the peer has under way takes a chunk that it has vouched for.
	Holds(ctx context.Context, epoch uint64, digests []image.Digest) ([]bool, error)
	// Uses says what the peer needs the pool to keep.
	Uses(ctx context.Context) (GCRoots, error)
}

// RebalanceStatus is how far an agent has followed the placement.
type RebalanceStatus struct {
	Epoch uint64
	// Refilled means that the agent has tried to fetch every copy that it knows the epoch to give it.
	Refilled bool
	// ObjectStore is a digest of the state from which the agent uploads and deletes. It is zero if it does not.
	ObjectStore image.Digest
}

// GCRoots is what an agent needs the pool to keep.
type GCRoots struct {
	// Members is a digest of the names of the nodes that the agent knows.
	Members image.Digest
	// Images are those that it has ever heard of, and has seen no tombstone for.
	Images []pool.StoredImage
	// Offered lists the origins of the images that it would make a new volume of.
	Offered []string
	// Roots are the digests of its volumes' images, and of imports that are complete and not images yet.
	Roots []image.Digest
	// Keys are those of the chunks that its running imports have sent.
	Keys []uint64
}
