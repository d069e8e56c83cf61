package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"path/filepath"
	"sync/atomic"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"
	"k8s.io/client-go/tools/clientcmd"

	"github.com/paceline-io/paceline/agent"
	"github.com/paceline-io/paceline/agent/csi"
	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/internal/node/daemon"
	"github.com/paceline-io/paceline/internal/node/kubesync"
	"github.com/paceline-io/paceline/internal/node/monitor"
	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/pkg/disk"
)

const defaultDataDir = "/var/lib/paceline"

type agentOptions struct {
	node, namespace, pod, mounterName          string
	dataDir, writeCacheDir, runDir, kubeletDir string
	peerAddress, advertiseIP, healthAddress    string
}

func agentCommand() *cobra.Command {
	var o agentOptions
	cmd := &cobra.Command{
		Use:   "agent",
		Short: "Store a node's chunks and serve its volumes",
		Long: "The agent keeps a node's share of the images, and serves peers, the kubelet and the mounter. While the API\n" +
			"server is away it works from what its data folder holds. Outside a pod it uses the current kubeconfig.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return o.run(cmd.Context()) },
	}
	flags := cmd.Flags()
	flags.StringVar(&o.node, "node", "", "name of the Node that the agent runs on (required)")
	flags.StringVar(&o.namespace, "namespace", "paceline-system", "the operator's namespace")
	flags.StringVar(&o.pod, "pod", "", "name of the agent's pod in that namespace, whose tolerations say whether a tainted node may join a pool")
	flags.StringVar(&o.dataDir, "data-dir", defaultDataDir, "folder of the node's chunks, volumes and key")
	flags.StringVar(&o.writeCacheDir, "write-cache-dir", "", "folder of the write cache, on the fastest medium (default: the data folder)")
	flags.StringVar(&o.runDir, "run-dir", "/run/paceline", "folder of the agent's and the mounter's sockets")
	flags.StringVar(&o.mounterName, "mounter-name", "", "give new mounts to the mounter of this `NAME`, and leave the one without a name those that it has")
	flags.StringVar(&o.kubeletDir, "kubelet-dir", mounter.DefaultKubeletDir, "the kubelet's folder")
	flags.StringVar(&o.peerAddress, "peer-address", ":7420", "address to serve peers and importers on")
	flags.StringVar(&o.advertiseIP, "advertise-ip", "", "IP address at which they reach the agent (required)")
	flags.StringVar(&o.healthAddress, "health-address", ":8081", "address to serve /healthz, /readyz and /metrics on")
	return cmd
}

func (o agentOptions) run(ctx context.Context) error {
	if o.node == "" {
		return errors.New("--node must name the Node that the agent runs on")
	}
	ip, err := netip.ParseAddr(o.advertiseIP)
	if err != nil || ip.IsUnspecified() {
		return fmt.Errorf("--advertise-ip must be the IP address at which peers reach the agent, and is %q", o.advertiseIP)
	}
	api, err := clientcmd.NewNonInteractiveDeferredLoadingClientConfig(clientcmd.NewDefaultClientConfigLoadingRules(), nil).ClientConfig()
	if err != nil {
		return fmt.Errorf("finding the API server: %w", err)
	}
	probes, err := net.Listen("tcp", o.healthAddress)
	if err != nil {
		return fmt.Errorf("listening for health probes: %w", err)
	}

	// Probes are answered from the start, so that a long recovery of the data folder is not taken for a hang.
	var serving atomic.Pointer[agent.Agent]
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		return monitor.Serve(ctx, probes, func() (monitor.Agent, bool) { a := serving.Load(); return a, a != nil })
	})
	group.Go(func() error {
		return o.serve(ctx, ip, &serving, kubesync.Config{Node: o.node, Namespace: o.namespace, Pod: o.pod, API: api, Credentials: new(pki.Credentials)})
	})
	return group.Wait()
}

// serve runs the daemon, the CSI services and the link until one fails or ctx ends.
func (o agentOptions) serve(ctx context.Context, ip netip.Addr, serving *atomic.Pointer[agent.Agent], config kubesync.Config) (err error) {
	nbdSocket := filepath.Join(o.runDir, "nbd.sock")
	mounterSocket, _, err := mounterPaths(o.runDir, o.mounterName)
	if err != nil {
		return err
	}
	if config.Data, err = disk.Dir(o.dataDir); err != nil {
		return err
	}
	d, err := daemon.Open(daemon.Config{
		Node: o.node, DataDir: o.dataDir, WriteCacheDir: o.writeCacheDir,
		PeerAddress: o.peerAddress, NBDSocket: nbdSocket, Credentials: config.Credentials,
	})
	if err != nil {
		return err
	}
	mounters := mounter.NewRouter(mounterSocket)
	config.Engine, config.Orphans, config.SecretVersion = d.Agent, mounters.Orphans, d.Keyring.Version
	if o.mounterName != "" {
		config.NeedsLegacyMounter = mounters.NeedsLegacy
	}
	config.Address = netip.AddrPortFrom(ip, netip.MustParseAddrPort(d.Address()).Port()).String()
	link, linkErr := kubesync.Open(config)

	// The daemon closes the agent when it stops, so it outlives the two that call the agent.
	daemonCtx, stopDaemon := context.WithCancel(context.WithoutCancel(ctx))
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return d.Run(daemonCtx) })
	group.Go(func() error {
		defer stopDaemon()
		if linkErr != nil {
			return linkErr
		}
		callers, ctx := errgroup.WithContext(ctx)
		callers.Go(func() error { link.Run(ctx); return nil })
		callers.Go(func() error {
			return csi.Serve(ctx, csi.Config{
				Node: o.node, Version: version, Engine: d.Agent, Exports: d.Exports(),
				KubeletDir: o.kubeletDir, NBDSocket: nbdSocket, MounterSocket: mounterSocket,
			})
		})
		select {
		case <-link.Checked():
			serving.Store(d.Agent)
			slog.Info("The agent is serving", "node", o.node, "address", config.Address, "version", version)
		case <-ctx.Done():
		}
		return callers.Wait()
	})
	return group.Wait()
}
