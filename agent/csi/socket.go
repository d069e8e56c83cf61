package csi

import (
	"context"
	"errors"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/paceline-io/paceline/agent/internal/podsocket"
	"github.com/paceline-io/paceline/agent/mounter"
)

// checkSocketMode refuses mode Socket on a node that cannot serve it, before a volume is made or a boot begun.
func (n *node) checkSocketMode(ctx context.Context, m mounter.Mount) error {
	if m.Mode != mounter.Socket {
		return nil
	}
	if n.sockets == nil {
		return status.Errorf(codes.Unavailable, "the agent of node %s does not serve mode Socket", n.Node)
	}
	err := n.mounter.Check(ctx, m)
	if errors.Is(err, mounter.ErrInvalid) && strings.Contains(err.Error(), "has no mode") {
		return status.Errorf(codes.Unavailable,
			"the mounter of node %s is too old for mode Socket: drain the node and delete its mounter's pod, or use mode File", n.Node)
	}
	return nil
}

// mount has the mounter make a mount, beside any others if shared is set. A socket is served only after that: the mounter
// refuses a call that contradicts a mount, and such a call must not change what that one's socket allows.
func (n *node) mount(ctx context.Context, m mounter.Mount, shared bool) error {
	mount, socket := n.mounter.Mount, podsocket.Socket{Volume: m.Export}
	if shared {
		mount, socket.Target = n.mounter.Share, m.Target
	}
	if m.Mode != mounter.Socket {
		return mount(ctx, m)
	}
	if err := n.sockets.MakeFolder(socket); err != nil {
		return err
	}
	err := mount(ctx, m)
	if err == nil {
		return n.sockets.Serve(socket, m.ReadOnly)
	}
	if shared && errors.Is(n.mounter.Check(ctx, m), mounter.ErrNotMounted) { // no unpublish need follow
		return errors.Join(err, n.sockets.Remove(socket))
	}
	return err
}

// removeSocket ends the connections that came through a target. An empty one stands for a volume that is not shared.
func (n *node) removeSocket(id, target string) error {
	if n.sockets == nil {
		return nil
	}
	if err := n.sockets.Remove(podsocket.Socket{Volume: id, Target: target}); err != nil {
		return status.Errorf(codes.Unavailable, "removing the socket of volume %s: %v", id, err)
	}
	return nil
}
