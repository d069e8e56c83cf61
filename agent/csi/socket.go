package csi

import (
	"context"
	"errors"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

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

// mount has the mounter make a mount. A socket is served only after that: the mounter refuses a second pod, and such a
// call must not change what the first one's socket allows.
func (n *node) mount(ctx context.Context, m mounter.Mount) error {
	if m.Mode != mounter.Socket {
		return n.mounter.Mount(ctx, m)
	}
	if err := n.sockets.MakeFolder(m.Export); err != nil {
		return err
	}
	if err := n.mounter.Mount(ctx, m); err != nil {
		return err
	}
	return n.sockets.Serve(m.Export, m.ReadOnly)
}
