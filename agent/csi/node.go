package csi

import (
	"context"
	"errors"
	"slices"
	"sync"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/paceline-io/paceline/agent/internal/podsocket"
	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/internal/base/keylock"
	"github.com/paceline-io/paceline/internal/csi/csiplugin"
	"github.com/paceline-io/paceline/internal/pool"
)

// node is the CSI node service.
//
// The kubelet takes a failed publish as final, and never unpublishes, unless the code is Canceled, DeadlineExceeded,
// Unavailable, ResourceExhausted or Aborted. Two rules therefore keep inline volumes from being leaked or lost:
//
//   - Once a volume may exist, a failed publish says Unavailable, so that an unpublish follows when the pod goes. The
//     exception is a call that contradicts the one that made the volume, which cannot come from the volume's pod.
//   - Only an unpublish deletes a volume, and only after the mounter has said that nothing uses it. A publish cannot
//     tell an empty volume from one that holds a pod's writes from before the node restarted.
type node struct {
	spec.UnimplementedNodeServer
	Config
	mounter *mounter.Router
	sockets *podsocket.Set // nil without Exports
	claims  claimEngine    // nil if the Engine is none
	// busy has the subject of each call that is under way. Those of one volume take turns.
	busy  sync.Map
	turns keylock.Mutex
}

// subject is a volume, and the target of a call that has one.
type subject struct{ id, target string }

func (n *node) NodeGetInfo(context.Context, *spec.NodeGetInfoRequest) (*spec.NodeGetInfoResponse, error) {
	return &spec.NodeGetInfoResponse{
		NodeId:             n.Node,
		AccessibleTopology: &spec.Topology{Segments: map[string]string{csiplugin.TopologyKey: csiplugin.Segment(n.Node)}},
	}, nil
}

func (*node) NodeGetCapabilities(context.Context, *spec.NodeGetCapabilitiesRequest) (*spec.NodeGetCapabilitiesResponse, error) {
	var response spec.NodeGetCapabilitiesResponse
	for _, kind := range []spec.NodeServiceCapability_RPC_Type{
		spec.NodeServiceCapability_RPC_GET_VOLUME_STATS,
		spec.NodeServiceCapability_RPC_EXPAND_VOLUME,
		// The kubelet then tells ReadWriteOncePod from ReadWriteOnce.
		spec.NodeServiceCapability_RPC_SINGLE_NODE_MULTI_WRITER,
	} {
		rpc := &spec.NodeServiceCapability_Rpc{Rpc: &spec.NodeServiceCapability_RPC{Type: kind}}
		response.Capabilities = append(response.Capabilities, &spec.NodeServiceCapability{Type: rpc})
	}
	return &response, nil
}

func (n *node) NodePublishVolume(ctx context.Context, call *spec.NodePublishVolumeRequest) (*spec.NodePublishVolumeResponse, error) {
	r, err := n.parse(call)
	if err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	return &spec.NodePublishVolumeResponse{}, n.alone(ctx, "publish", subject{r.mount.Export, r.mount.Target}, func() error { return n.publish(ctx, r) })
}

func (n *node) NodeUnpublishVolume(ctx context.Context, call *spec.NodeUnpublishVolumeRequest) (*spec.NodeUnpublishVolumeResponse, error) {
	id, target := call.GetVolumeId(), call.GetTargetPath()
	if err := mounter.Validate(n.KubeletDir, target, id); err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	return &spec.NodeUnpublishVolumeResponse{}, n.alone(ctx, "unpublish", subject{id, target}, func() error { return n.unpublish(ctx, id, target) })
}

// alone runs an operation in its volume's turn, unless its subject has one under way, and logs the outcome.
func (n *node) alone(ctx context.Context, name string, s subject, operation func() error) error {
	id := s.id
	if _, taken := n.busy.LoadOrStore(s, struct{}{}); taken {
		return status.Errorf(codes.Aborted, "another operation on volume %s is under way", id)
	}
	defer n.busy.Delete(s)
	if err := n.turns.Do(ctx, id, operation); err != nil {
		n.Log.Warn("A call of the kubelet failed", "call", name, "volume", id, "error", err)
		return err
	}
	n.Log.Debug("A call of the kubelet is done", "call", name, "volume", id)
	return nil
}

func (n *node) publish(ctx context.Context, r request) error {
	err := n.checkSocketMode(ctx, r.mount)
	if err != nil {
		return err
	}
	if r.claim {
		return n.publishClaim(ctx, r)
	}
	if volume, exists := n.volume(r.mount.Export); exists {
		err = n.resume(ctx, r, volume)
	} else {
		err = n.create(ctx, r)
	}
	if err != nil {
		return err
	}
	switch err := n.mount(ctx, r.mount, false); {
	case errors.Is(err, mounter.ErrConflict):
		return status.Error(codes.AlreadyExists, err.Error())
	case err != nil:
		return status.Errorf(codes.Unavailable, "mounting image %s/%s: %v", r.ImageNamespace, r.Image, err)
	}
	return nil
}

func (n *node) volume(id string) (pool.Volume, bool) {
	for _, volume := range n.Engine.Report().Volumes {
		if volume.Spec.ID == id {
			return volume, true
		}
	}
	return pool.Volume{}, false
}

// create makes the volume if the pod may have it.
func (n *node) create(ctx context.Context, r request) error {
	state := n.Engine.State()
	if state.Layout.Epoch == 0 {
		return status.Errorf(codes.FailedPrecondition, "image %s/%s is out of reach: node %s has not joined an ImageRepository",
			r.ImageNamespace, r.Image, n.Node)
	}
	// One answer for all three, so that a pod learns nothing of an image that it may not use.
	image, found := state.Image(r.ImageNamespace, r.Image)
	if !found || !image.UsableFrom(r.podNamespace) {
		return status.Errorf(codes.NotFound, "DiskImage %s/%s does not exist in this node's repository, is not ready, or is not shared with namespace %s",
			r.ImageNamespace, r.Image, r.podNamespace)
	}
	if !r.Digest.IsZero() && r.Digest != image.Digest {
		return status.Errorf(codes.FailedPrecondition, "DiskImage %s/%s has digest %s, and the volume is pinned to %s",
			r.ImageNamespace, r.Image, image.Digest, r.Digest)
	}
	if err := mayMount(state.Settings, r, codes.PermissionDenied); err != nil {
		return err
	}
	// A target that is taken is refused here, before there is a volume to leak.
	if err := n.mounter.Check(ctx, r.mount); errors.Is(err, mounter.ErrConflict) {
		return status.Error(codes.AlreadyExists, err.Error())
	} else if err != nil && !errors.Is(err, mounter.ErrNotMounted) {
		return status.Error(codes.Unavailable, err.Error())
	}
	err := n.Engine.CreateVolume(ctx, pool.VolumeSpec{
		ID:        r.mount.Export,
		Image:     image.Digest,
		ImageName: image.Namespace + "/" + image.Name,
		Namespace: r.podNamespace,
		Instance:  r.podUID,
		Rollout:   r.Rollout,
		Prefetch:  r.Prefetch,
	})
	if err != nil {
		return status.Errorf(codes.Unavailable, "creating a volume of image %s/%s: %v", r.ImageNamespace, r.Image, err)
	}
	return nil
}

// resume checks a repeated publish, which follows a failure or a restart of the kubelet or the node. The volume stays
// its pod's whatever has become of the DiskImage, but the kernel gets no new mount that the repository now forbids.
func (n *node) resume(ctx context.Context, r request, volume pool.Volume) error {
	if volume.Error != "" {
		return status.Errorf(codes.Unavailable, "volume %s cannot be opened: %s", volume.Spec.ID, volume.Error)
	}
	if volume.Spec.Instance != r.podUID || volume.Spec.Namespace != r.podNamespace || !r.Digest.IsZero() && r.Digest != volume.Spec.Image {
		return status.Errorf(codes.AlreadyExists, "volume %s exists for another pod or image", volume.Spec.ID)
	}
	if err := mayMount(n.Engine.State().Settings, r, codes.Unavailable); err != nil && n.mounter.Check(ctx, r.mount) != nil {
		return err
	}
	return nil
}

// mayMount refuses, with the given code, to have the kernel parse an image whose authors the repository does not trust.
func mayMount(settings pool.Settings, r request, refusal codes.Code) error {
	if !r.Filesystem || slices.Contains(settings.MountNamespaces, r.ImageNamespace) {
		return nil
	}
	return status.Errorf(refusal, "the kernel may not mount DiskImage %s/%s: add %q to spec.mountNamespaces of its ImageRepository, or use mode File",
		r.ImageNamespace, r.Image, r.ImageNamespace)
}

func (n *node) unpublish(ctx context.Context, id, target string) error {
	if _, isClaim := csiplugin.StoreOf(id); isClaim {
		return n.unpublishClaim(ctx, id, target)
	}
	switch err := n.mounter.Unmount(ctx, target, id); {
	case errors.Is(err, mounter.ErrConflict):
		return nil // The volume is not at this target, and lives on at another.
	case err != nil:
		return status.Errorf(codes.Unavailable, "unmounting volume %s: %v", id, err)
	}
	if err := n.removeSocket(id, ""); err != nil {
		return err
	}
	if err := n.Engine.DeleteVolume(ctx, id); err != nil {
		return status.Errorf(codes.Unavailable, "deleting volume %s: %v", id, err)
	}
	return nil
}
