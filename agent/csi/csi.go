// Package csi is the agent's face towards the kubelet: the CSI identity and node services for inline volumes and
// claims, and the registration service by which the kubelet finds them.
//
// It decides whether a pod may have an inline volume and has the engine create it. Everything at the target path is the
// mounter's work: the agent has no privilege, and does not see mounts come and go.
package csi

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	registerapi "k8s.io/kubelet/pkg/apis/pluginregistration/v1"

	"github.com/paceline-io/paceline/agent/internal/podsocket"
	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/internal/base/unixsocket"
	"github.com/paceline-io/paceline/internal/csi/attributes"
	"github.com/paceline-io/paceline/internal/csi/csiplugin"
	"github.com/paceline-io/paceline/internal/pool"
)

// Engine is the part of the agent that keeps volumes.
type Engine interface {
	State() pool.State
	// Report lists every volume that has been created and not deleted, those that failed to open included.
	Report() pool.Report
	CreateVolume(ctx context.Context, spec pool.VolumeSpec) error
	DeleteVolume(ctx context.Context, id string) error
	StartBoot(ctx context.Context, id, instance string) error
	VolumeUsage(ctx context.Context, id string) (size, written int64, err error)
}

// claimEngine is an Engine that can also grow volumes and use those of other nodes. With any other, such calls are refused.
type claimEngine interface {
	ResizeVolume(ctx context.Context, id string, size int64) error
	AttachVolume(ctx context.Context, id string, manyNodes bool) error
	DetachVolume(ctx context.Context, id string) error
}

// Config configures Serve.
type Config struct {
	// Node is the node's name and Version the agent's.
	Node, Version string
	// KubeletDir and NBDSocket are paths that mean the same to the agent, the mounter and the node.
	KubeletDir, NBDSocket string
	// MounterSocket is that of the mounter for new mounts. A legacy mounter beside it keeps those that it has.
	MounterSocket string
	Engine        Engine
	// Exports has the engine's volumes, by their IDs. Without it, mode Socket is refused.
	Exports nbd.Exports
	Log     *slog.Logger
}

// Serve answers the kubelet until ctx ends. Calls under way are then cancelled, and the kubelet repeats them.
func Serve(ctx context.Context, c Config) error {
	c.Log = cmp.Or(c.Log, slog.Default())
	if c.Node == "" || !filepath.IsAbs(c.KubeletDir) {
		return fmt.Errorf("CSI needs the node's name and the absolute path of the kubelet's folder, and has %q and %q", c.Node, c.KubeletDir)
	}
	service := &node{Config: c, mounter: mounter.NewRouter(c.MounterSocket)}
	service.claims, _ = c.Engine.(claimEngine)
	if c.Exports != nil {
		sockets, err := podsocket.Open(filepath.Dir(c.NBDSocket), c.Exports, c.Log)
		if err != nil {
			return fmt.Errorf("serving the sockets of pods: %w", err)
		}
		defer sockets.Close()
		service.sockets = sockets
	}
	endpoint := filepath.Join(c.KubeletDir, "plugins", attributes.Driver, "csi.sock")
	server := grpc.NewServer(grpc.WaitForHandlers(true))
	spec.RegisterIdentityServer(server, &csiplugin.Identity{Version: c.Version})
	spec.RegisterNodeServer(server, service)
	registerapi.RegisterRegistrationServer(server, &registration{endpoint: endpoint, log: c.Log})

	// The kubelet calls the endpoint as soon as the registration socket appears, so that one comes second.
	// It is a new socket after every restart, which makes the kubelet register anew.
	var listeners []net.Listener
	for _, socket := range []string{endpoint, filepath.Join(c.KubeletDir, "plugins_registry", attributes.Driver+"-reg.sock")} {
		listener, err := unixsocket.Listen(socket)
		if err != nil {
			return fmt.Errorf("listening for the kubelet: %w", err)
		}
		defer listener.Close()
		listeners = append(listeners, listener)
	}

	group, ctx := errgroup.WithContext(ctx)
	for _, listener := range listeners {
		group.Go(func() error { return server.Serve(listener) })
	}
	group.Go(func() error { service.detachUnused(ctx); return nil })
	<-ctx.Done()
	server.Stop()
	if err := group.Wait(); !errors.Is(err, grpc.ErrServerStopped) {
		return err
	}
	return nil
}
