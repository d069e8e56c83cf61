package peer

import (
	"context"
	"errors"
	"fmt"

	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/rpc/wire"
	"github.com/paceline-io/paceline/pkg/image"
)

func (c *client) Standing(ctx context.Context) (RebalanceStatus, error) {
	response, err := wire.NewCustodyClient(c.conn).Standing(ctx, &wire.StandingRequest{})
	status := RebalanceStatus{Epoch: response.GetEpoch(), Refilled: response.GetRefilled()}
	copy(status.ObjectStore[:], response.GetObjectStore())
	return status, err
}

func (c *client) Holds(ctx context.Context, epoch uint64, digests []image.Digest) ([]bool, error) {
	response, err := wire.NewCustodyClient(c.conn).Holds(ctx, &wire.HoldsRequest{Epoch: epoch, Digests: digestsToWire(digests)})
	if err == nil && len(response.GetHeld()) != len(digests) {
		return nil, fmt.Errorf("%d answers came for %d chunks", len(response.GetHeld()), len(digests))
	}
	return response.GetHeld(), err
}

func (c *client) Uses(ctx context.Context) (GCRoots, error) {
	response, err := wire.NewCustodyClient(c.conn).Uses(ctx, &wire.UsesRequest{})
	if err != nil {
		return GCRoots{}, err
	}
	members, errMembers := wire.Digest(response.GetMembers())
	roots, errRoots := digestsFromWire(response.GetRoots())
	uses := GCRoots{Members: members, Offered: response.GetOffered(), Roots: roots, Keys: response.GetKeys()}
	for _, i := range response.GetImages() {
		digest, err := wire.Digest(i.GetDigest())
		if err != nil {
			return GCRoots{}, err
		}
		uses.Images = append(uses.Images, pool.StoredImage{
			Origin: i.GetOrigin(), Namespace: i.GetNamespace(), Name: i.GetName(), Source: i.GetSource(),
			Digest: digest, VirtualBytes: i.GetVirtualBytes(), StoredBytes: i.GetStoredBytes(),
		})
	}
	return uses, errors.Join(errMembers, errRoots)
}

type replicaServer struct {
	wire.UnimplementedCustodyServer
	local ReplicaVerifier
}

func (s replicaServer) Standing(ctx context.Context, _ *wire.StandingRequest) (*wire.StandingResponse, error) {
	standing, err := s.local.Standing(ctx)
	return &wire.StandingResponse{Epoch: standing.Epoch, Refilled: standing.Refilled, ObjectStore: standing.ObjectStore[:]}, err
}

func (s replicaServer) Holds(ctx context.Context, message *wire.HoldsRequest) (*wire.HoldsResponse, error) {
	digests, err := digestsFromWire(message.GetDigests())
	if err != nil {
		return nil, malformed(err)
	}
	held, err := s.local.Holds(ctx, message.GetEpoch(), digests)
	return &wire.HoldsResponse{Held: held}, err
}

func (s replicaServer) Uses(ctx context.Context, _ *wire.UsesRequest) (*wire.UsesResponse, error) {
	uses, err := s.local.Uses(ctx)
	response := &wire.UsesResponse{Members: uses.Members[:], Offered: uses.Offered, Roots: digestsToWire(uses.Roots), Keys: uses.Keys}
	for _, i := range uses.Images {
		response.Images = append(response.Images, &wire.StoredImage{
			Origin: i.Origin, Namespace: i.Namespace, Name: i.Name, Source: i.Source,
			Digest: i.Digest[:], VirtualBytes: i.VirtualBytes, StoredBytes: i.StoredBytes,
		})
	}
	return response, err
}

func digestsToWire(digests []image.Digest) [][]byte {
	raw := make([][]byte, len(digests))
	for i := range digests {
		raw[i] = digests[i][:]
	}
	return raw
}

func digestsFromWire(raw [][]byte) ([]image.Digest, error) {
	var digests []image.Digest
	for _, bytes := range raw {
		digest, err := wire.Digest(bytes)
		if err != nil {
			return nil, err
		}
		digests = append(digests, digest)
	}
	return digests, nil
}
