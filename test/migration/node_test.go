//go:build e2e && linux

package migration_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/paceline-io/paceline/agent/csi"
	"github.com/paceline-io/paceline/internal/csi/attributes"
	"github.com/paceline-io/paceline/internal/csi/csiplugin"
	"github.com/paceline-io/paceline/internal/node/daemon"
	"github.com/paceline-io/paceline/internal/node/upload"
	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/pkg/image/source"
)

var volumeID = csiplugin.MovableClaimID("store", "root")

// cluster is two nodes, each with a copy of every chunk.
type cluster struct {
	*testing.T
	program   string
	authority pki.Authority
	state     pool.State
	nodes     []*node
}

type node struct {
	*cluster
	name, dir string
	daemon    *daemon.Daemon
	kubelet   spec.NodeClient
	pods      int
	// stop ends the agent and the mounter.
	stop func()
}

func newCluster(t *testing.T, dir string) *cluster {
	c := &cluster{T: t, program: filepath.Join(dir, "paceline"), state: pool.State{Settings: pool.DefaultSettings(), Addresses: map[string]string{}}}
	testenv.Run(t, "go", "build", "-o", c.program, "../../cmd/paceline")
	var err error
	c.authority, err = pki.NewAuthority("pool")
	ok(t, err)
	c.state.Settings.KeepFreePercent = 0
	c.state.Layout, _, err = pool.NewLayout("pool").Next(map[string]int64{"a": 1, "b": 1}, 2)
	ok(t, err)
	for i, name := range []string{"a", "b"} {
		c.nodes = append(c.nodes, &node{cluster: c, name: name, dir: filepath.Join(dir, name)})
		c.state.Addresses[name] = fmt.Sprint("127.0.0.1:", 7000+i) // in the sandbox's own network
	}
	for _, n := range c.nodes {
		n.start()
	}
	return c
}

func (c *cluster) credentials(role pki.Role, name string) *pki.Credentials {
	var credentials pki.Credentials
	bundle, err := c.authority.Issue(pki.Identity{Role: role, Name: name}, time.Hour)
	ok(c.T, errors.Join(err, credentials.Set(bundle)))
	return &credentials
}

func (c *cluster) createClaim(on *node, image string) {
	file, err := os.Open(image)
	ok(c.T, err)
	defer file.Close()
	info, err := file.Stat()
	ok(c.T, err)
	src, err := source.OpenReader(c.Context(), "debian", file, info.Size(), source.Options{})
	ok(c.T, err)
	result, err := upload.Send(c.Context(), []string{on.daemon.Address()}, c.credentials(pki.Importer, "debian"), src)
	ok(c.T, errors.Join(err, src.Close()))
	c.state.Images = []pool.Image{{ID: "debian", Namespace: "default", Name: "debian", Digest: result.Import.Digest}}
	for _, n := range c.nodes {
		ok(c.T, n.daemon.Agent.Apply(c.Context(), c.state))
	}
	ok(c.T, on.daemon.Agent.CreateVolume(c.Context(), pool.VolumeSpec{
		ID: volumeID, Image: result.Import.Digest, ImageName: "default/debian", Namespace: "default", Claim: "default/root", Movable: true,
		Prefetch: pool.DefaultPrefetch(),
	}))
}

func (n *node) start() {
	run, kubelet := filepath.Join(n.dir, "run"), filepath.Join(n.dir, "kubelet")
	ok(n.T, errors.Join(os.MkdirAll(run, 0o755), os.MkdirAll(kubelet, 0o755)))
	mounts := exec.Command(n.program, "mounter", "--name", "v2", "--run-dir", run, "--kubelet-dir", kubelet)
	mounts.Stderr = os.Stderr
	ok(n.T, mounts.Start())
	config := csi.Config{
		Node: n.name, KubeletDir: kubelet, NBDSocket: filepath.Join(run, "nbd.sock"), MounterSocket: filepath.Join(run, "mounter-v2.sock"),
		Log: slog.With("node", n.name),
	}
	d, err := daemon.Open(daemon.Config{
		Node: n.name, DataDir: filepath.Join(n.dir, "data"), PeerAddress: n.state.Addresses[n.name], NBDSocket: config.NBDSocket,
		Credentials: n.credentials(pki.Agent, n.name), Log: config.Log,
	})
	ok(n.T, err)
	ok(n.T, d.Agent.Apply(n.Context(), n.state))
	n.daemon, config.Engine = d, d.Agent

	ctx, cancel := context.WithCancel(context.Background())
	var serving sync.WaitGroup
	for _, serve := range []func() error{func() error { return d.Run(ctx) }, func() error { return csi.Serve(ctx, config) }} {
		serving.Go(func() {
			if err := serve(); err != nil {
				n.Errorf("node %s: %v", n.name, err)
			}
		})
	}
	conn, err := grpc.NewClient("unix://"+filepath.Join(kubelet, "plugins", attributes.Driver, "csi.sock"),
		grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithDefaultCallOptions(grpc.WaitForReady(true)))
	ok(n.T, err)
	n.kubelet = spec.NewNodeClient(conn)
	n.stop = sync.OnceFunc(func() {
		_, _ = conn.Close(), mounts.Process.Signal(syscall.SIGKILL)
		_ = mounts.Wait() // it says that it was killed
		cancel()
		serving.Wait()
	})
	n.Cleanup(n.stop)
}

func (n *node) volume() pool.Volume {
	volumes := n.daemon.Agent.Report().Volumes
	if len(volumes) != 1 || volumes[0].Error != "" || volumes[0].Damage != "" {
		n.Fatalf("node %s has %+v", n.name, volumes)
	}
	return volumes[0]
}

// publish gives a new pod the claim as a ReadWriteMany block device. Like the kubelet, it tries until that works.
func (n *node) publish() (device string) {
	n.pods++
	device = filepath.Join(n.dir, "kubelet", "devices", fmt.Sprint("pod-", n.pods))
	ok(n.T, os.MkdirAll(filepath.Dir(device), 0o755))
	await(n.T, "the claim", func() bool {
		_, err := n.kubelet.NodePublishVolume(n.Context(), &spec.NodePublishVolumeRequest{
			VolumeId: volumeID, TargetPath: device,
			VolumeContext: map[string]string{"image": "debian", "imageNamespace": "default", "csi.storage.k8s.io/pod.uid": n.name + filepath.Base(device)},
			VolumeCapability: &spec.VolumeCapability{
				AccessType: &spec.VolumeCapability_Block{Block: &spec.VolumeCapability_BlockVolume{}},
				AccessMode: &spec.VolumeCapability_AccessMode{Mode: spec.VolumeCapability_AccessMode_MULTI_NODE_MULTI_WRITER},
			},
		})
		return err == nil
	})
	return device
}

func (n *node) unpublish(device string) {
	await(n.T, "the end of the pod's claim", func() bool {
		_, err := n.kubelet.NodeUnpublishVolume(context.WithoutCancel(n.Context()), &spec.NodeUnpublishVolumeRequest{VolumeId: volumeID, TargetPath: device})
		return err == nil
	})
}
