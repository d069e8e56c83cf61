package csi

import (
	"context"
	"errors"
	"io/fs"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/csi/csiplugin"
	"github.com/paceline-io/paceline/internal/pool"
)

// A movable claim is attached to a node from before its first mount there until the mounter says that nothing uses it. Kubernetes
// does not keep a second node away from a driver that has no attach step, so this is what does.

const (
	detachInterval = 2 * time.Second
	// detachTimeout bounds a detach that no call waits for.
	detachTimeout = 10 * time.Second
)

func (n *node) attach(ctx context.Context, r request) error {
	id := r.mount.Export
	if n.claims == nil {
		return status.Errorf(codes.FailedPrecondition, "the agent of node %s does not serve movable claims", n.Node)
	}
	switch err := n.claims.AttachVolume(ctx, id, r.manyNodes); {
	case err == nil:
		return nil
	case errors.Is(err, pool.ErrInUse) && errors.Is(n.mounter.Check(ctx, r.mount), mounter.ErrNotMounted):
		return status.Error(codes.FailedPrecondition, err.Error())
	default: // there may be something to unpublish
		return status.Error(codes.Unavailable, err.Error())
	}
}

// detach does nothing unless the volume is a movable claim's. The caller has its turn, and knows that nothing uses it.
func (n *node) detach(ctx context.Context, id string) error {
	if n.claims == nil || !csiplugin.IsMovable(id) {
		return nil
	}
	if err := n.claims.DetachVolume(ctx, id); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// detachIfUnused is for a caller that has the volume's turn. After a failure, detachUnused tries again.
func (n *node) detachIfUnused(ctx context.Context, id string) {
	if !csiplugin.IsMovable(id) {
		return
	}
	if _, err := n.mounter.Find(ctx, id); !errors.Is(err, mounter.ErrNotMounted) {
		return
	}
	if err := n.detach(ctx, id); err != nil {
		n.Log.Warn("Could not detach a volume that nothing uses", "volume", id, "error", err)
	}
}

// detachUnused frees, until ctx ends, the movable claims for which no call of the kubelet will come. Their last user may have
// outlasted their last unpublish, the agent may have died in a publish, or the node may have restarted without their pods.
func (n *node) detachUnused(ctx context.Context) {
	for n.claims != nil && wake.Sleep(ctx, detachInterval) {
		for _, volume := range n.Engine.Report().Volumes {
			if !volume.Published {
				continue
			}
			ctx, cancel := context.WithTimeout(ctx, detachTimeout)
			_ = n.turns.Do(ctx, volume.Spec.ID, func() error { // it fails only if a call keeps the turn
				n.detachIfUnused(ctx, volume.Spec.ID)
				return nil
			})
			cancel()
		}
	}
}
