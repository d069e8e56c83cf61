package csi

import (
	"context"
	"errors"
	"math"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/internal/csi/csiplugin"
	"github.com/paceline-io/paceline/pkg/disk"
)

// NodeExpandVolume grows a claim's volume, and then all its mounts on the node. It does not look at the path: for a block device
// the kubelet gives that of the pod that came last, which may have left.
//
// The kubelet repeats a call that fails, with an event, and holds back a pod that is starting. After FailedPrecondition it
// does neither, and asks again at the volume's next mount.
func (n *node) NodeExpandVolume(ctx context.Context, call *spec.NodeExpandVolumeRequest) (*spec.NodeExpandVolumeResponse, error) {
	id := call.GetVolumeId()
	if id == "" || call.GetVolumePath() == "" {
		return nil, status.Error(codes.InvalidArgument, "the request must have a volume ID and a path")
	}
	var response spec.NodeExpandVolumeResponse
	return &response, n.alone(ctx, "expand", subject{id: id}, func() (err error) {
		response.CapacityBytes, err = n.expand(ctx, id, call.GetCapacityRange())
		return err
	})
}

func (n *node) expand(ctx context.Context, id string, wanted *spec.CapacityRange) (int64, error) {
	volume, exists := n.volume(id)
	switch _, isClaim := csiplugin.StoreOf(id); {
	case !exists:
		return 0, status.Errorf(codes.NotFound, "node %s has no volume %s", n.Node, id)
	case !isClaim:
		return 0, status.Errorf(codes.InvalidArgument, "volume %s is inline, and only a claim can grow", id)
	case volume.Error != "":
		return 0, status.Errorf(codes.Unavailable, "volume %s cannot be opened: %s", id, volume.Error)
	case n.claims == nil:
		return 0, status.Errorf(codes.FailedPrecondition, "the agent of node %s does not grow volumes", n.Node)
	}
	size, err := sizeWithin(wanted, volume.Size)
	if err != nil {
		return 0, err
	}

	// The mounter is asked first. A released one fails the mount for good if it ever finds the volume larger.
	switch err := n.mounter.Grow(ctx, id, 0); {
	case errors.Is(err, errors.ErrUnsupported) && size == volume.Size:
		return size, nil
	case errors.Is(err, errors.ErrUnsupported):
		return 0, status.Errorf(codes.Unavailable,
			"volume %s is under a mounter that is too old to grow it, and keeps its size until a newer one mounts it: restart its pod", id)
	case errors.Is(err, mounter.ErrNotMounted):
		return 0, status.Errorf(codes.FailedPrecondition, "volume %s is not mounted on node %s, and grows when it is", id, n.Node)
	case err != nil:
		return 0, status.Error(codes.Unavailable, err.Error())
	}
	if err := n.claims.ResizeVolume(ctx, id, size); err != nil {
		return 0, status.Errorf(codes.Unavailable, "growing volume %s: %v", id, err)
	}
	switch err := n.mounter.Grow(ctx, id, size); {
	case errors.Is(err, mounter.ErrInvalid): // it may never work, and the claim's pods must still start
		return 0, status.Errorf(codes.FailedPrecondition, "volume %s has grown, but %v", id, err)
	case err != nil:
		return 0, status.Errorf(codes.Unavailable, "growing the mount of volume %s: %v", id, err)
	}
	return size, nil
}

// sizeWithin returns the fewest whole sectors that a range allows, and no less than the volume has.
func sizeWithin(wanted *spec.CapacityRange, present int64) (int64, error) {
	required, limit := wanted.GetRequiredBytes(), wanted.GetLimitBytes()
	if required < 0 || limit < 0 {
		return 0, status.Error(codes.InvalidArgument, "a volume's size cannot be negative")
	}
	if required > math.MaxInt64-disk.SectorSize {
		return 0, status.Errorf(codes.OutOfRange, "no volume can have %d bytes", required)
	}
	size := max(present, (required+disk.SectorSize-1)/disk.SectorSize*disk.SectorSize)
	if limit != 0 && size > limit {
		return 0, status.Errorf(codes.OutOfRange, "the volume would have %d bytes, and the limit is %d: it has whole sectors, and never shrinks", size, limit)
	}
	return size, nil
}
