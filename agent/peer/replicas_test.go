package peer

import (
	"context"
	"errors"
	"reflect"
	"slices"

	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

var (
	standing = RebalanceStatus{Epoch: 5, Refilled: true}
	asked    = []image.Digest{digest, image.Sum([]byte("another"))}
	held     = []bool{false, true}
	uses     = GCRoots{
		Members: digest, Offered: []string{"uid"}, Roots: asked, Keys: []uint64{1 << 63},
		Images: []pool.StoredImage{{Origin: "uid", Namespace: "ns", Name: "debian", Source: "hash", Digest: digest, VirtualBytes: 2, StoredBytes: 1}},
	}
)

func (strict) Standing(context.Context) (RebalanceStatus, error) { return standing, nil }
func (strict) Uses(context.Context) (GCRoots, error)             { return uses, nil }

func (strict) Holds(_ context.Context, epoch uint64, digests []image.Digest) ([]bool, error) {
	return held, expect(epoch == standing.Epoch && slices.Equal(digests, asked))
}

// callReplicaVerifier makes each call once.
func callReplicaVerifier(ctx context.Context, c ReplicaVerifier) []error {
	gotStanding, standingErr := c.Standing(ctx)
	gotHeld, holdsErr := c.Holds(ctx, standing.Epoch, asked)
	gotUses, usesErr := c.Uses(ctx)
	if usesErr == nil && (gotStanding != standing || !slices.Equal(gotHeld, held) || !reflect.DeepEqual(gotUses, uses)) {
		usesErr = errors.New("a reply changed on its way")
	}
	return []error{standingErr, holdsErr, usesErr}
}
