package csi

import (
	"context"
	"errors"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/internal/csi/csiplugin"
)

func (n *node) publishClaim(ctx context.Context, r request) error {
	var err error
	if csiplugin.IsMovable(r.mount.Export) {
		err = n.attach(ctx, r)
	}
	if err == nil {
		err = n.prepareClaim(ctx, r)
	}
	if err == nil {
		err = n.mountClaim(ctx, r)
	}
	if err != nil {
		n.detachIfUnused(ctx, r.mount.Export)
	}
	return err
}

// prepareClaim checks the volume of a claim, which the operator has made, and starts its boot unless it is mounted. The
// volume is never made here: one that is missing had writes, and starting afresh would hide that they are gone.
func (n *node) prepareClaim(ctx context.Context, r request) error {
	id := r.mount.Export
	volume, exists := n.volume(id)
	switch {
	case !exists:
		return status.Errorf(codes.NotFound, "node %s no longer has volume %s, so what was written to it is gone: delete the claim to start from the image again", n.Node, id)
	case volume.Error != "":
		return status.Errorf(codes.Unavailable, "volume %s cannot be opened: %s", id, volume.Error)
	}
	if err := n.mounter.Check(ctx, r.mount); !errors.Is(err, mounter.ErrNotMounted) {
		return nil // Mount will have the same answer
	}
	r.ImageNamespace, r.Image, _ = strings.Cut(volume.Spec.ImageName, "/")
	if err := mayMount(n.Engine.State().Settings, r, codes.PermissionDenied); err != nil {
		return err
	}
	// Another pod may have the volume, and its boot is not to be cut short.
	if mounted, err := n.mounter.Find(ctx, id); err == nil && mounted.Target != r.mount.Target {
		return nil
	}
	// A boot that cannot start now, as while peers are out of reach, costs only speed.
	if err := n.Engine.StartBoot(ctx, id, r.podUID); err != nil {
		n.Log.Warn("The volume boots without prefetch", "volume", id, "error", err)
	}
	return nil
}

func (n *node) mountClaim(ctx context.Context, r request) error {
	id := r.mount.Export
	err := n.mount(ctx, r.mount, r.manyPods)
	tooOld := errors.Is(err, errors.ErrUnsupported)
	if tooOld && r.manyNodes { // another node could grow the volume, which such a mounter does not survive
		return status.Errorf(codes.Unavailable, "the mounter of node %s is too old for ReadWriteMany: drain the node and delete its mounter's pod", n.Node)
	} else if tooOld {
		err = n.mount(ctx, r.mount, false)
	}
	switch {
	case err == nil:
		return nil
	case !errors.Is(err, mounter.ErrConflict):
		return status.Errorf(codes.Unavailable, "mounting volume %s: %v", id, err)
	case errors.Is(n.mounter.Check(ctx, r.mount), mounter.ErrConflict): // at this very target
		return status.Error(codes.AlreadyExists, err.Error())
	case tooOld:
		return status.Errorf(codes.FailedPrecondition,
			"volume %s is in use by another pod, under a mounter that is too old to share it: this pod starts when that one is deleted", id)
	case !r.manyPods:
		return status.Errorf(codes.FailedPrecondition, "volume %s is in use by another pod, and its access mode is ReadWriteOncePod", id)
	}
	return status.Error(codes.FailedPrecondition, err.Error())
}

// unpublishClaim does not wait for the volume's last user, which may be a running VM: KubeVirt binds a hot-plugged disk.img
// into the VM's pod, and then deletes the pod that had the claim.
func (n *node) unpublishClaim(ctx context.Context, id, target string) error {
	inUse, err := n.mounter.Leave(ctx, target, id)
	if err != nil {
		return status.Errorf(codes.Unavailable, "unmounting volume %s: %v", id, err)
	}
	if err := n.removeSocket(id, target); err != nil || inUse {
		return err
	}
	if err := n.removeSocket(id, ""); err != nil {
		return err
	}
	if err := n.detach(ctx, id); err != nil {
		return status.Errorf(codes.Unavailable, "detaching volume %s: %v", id, err)
	}
	return nil
}
