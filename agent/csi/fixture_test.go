package csi_test

import (
	"context"
	"io/fs"
	"log/slog"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/paceline-io/paceline/agent/csi"
	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/internal/testenv/mountertest"
	"github.com/paceline-io/paceline/pkg/image"
)

var (
	must   = mountertest.Must
	digest = image.Sum([]byte("debian"))
)

// engine makes every volume from one disk in memory.
type engine struct {
	mountertest.Exports
	disk *mountertest.Disk

	mu      sync.Mutex
	state   pool.State
	volumes map[string]pool.Volume
	// afterCreate, if set, gives CreateVolume's result.
	afterCreate func() error
	// attachError, if set, is AttachVolume's result. manyNodes is what it was last given.
	attachError error
	manyNodes   bool
}

func (e *engine) change(change func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	change()
}

func (e *engine) State() (state pool.State) {
	e.change(func() { state = e.state })
	return state
}

func (e *engine) Report() (report pool.Report) {
	e.change(func() { report.Volumes = slices.Collect(maps.Values(e.volumes)) })
	return report
}

func (e *engine) CreateVolume(_ context.Context, volume pool.VolumeSpec) error {
	var after func() error
	e.change(func() { e.volumes[volume.ID], after = pool.Volume{Spec: volume, Size: e.disk.Size()}, e.afterCreate })
	e.Add(volume.ID, e.disk)
	if after != nil {
		return after()
	}
	return nil
}

func (e *engine) DeleteVolume(_ context.Context, id string) error {
	e.change(func() { delete(e.volumes, id) })
	e.Remove(id)
	return nil
}

func (e *engine) edit(id string, edit func(*pool.Volume)) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	volume, exists := e.volumes[id]
	if !exists {
		return fs.ErrNotExist
	}
	edit(&volume)
	e.volumes[id] = volume
	return nil
}

func (e *engine) StartBoot(_ context.Context, id, instance string) error {
	return e.edit(id, func(v *pool.Volume) { v.Spec.Instance = instance })
}

func (e *engine) ResizeVolume(_ context.Context, id string, size int64) error {
	return e.edit(id, func(v *pool.Volume) {
		v.Size = max(v.Size, size)
		e.disk.Resize(v.Size)
	})
}

// AttachVolume finds every volume on another node.
func (e *engine) AttachVolume(_ context.Context, id string, manyNodes bool) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.attachError != nil {
		return e.attachError
	}
	e.volumes[id], e.manyNodes = pool.Volume{Spec: pool.VolumeSpec{ID: id}, Size: e.disk.Size(), Home: "node-2", Published: true}, manyNodes
	e.Add(id, e.disk)
	return nil
}

func (e *engine) DetachVolume(_ context.Context, id string) error {
	return e.edit(id, func(v *pool.Volume) { v.Published = false })
}

func (e *engine) VolumeUsage(context.Context, string) (size, written int64, err error) {
	return e.disk.Size(), 4096, nil
}

// node is the driver behind its real socket, with a real mounter and NBD server.
type node struct {
	csi.Config
	t      *testing.T
	engine *engine
	client spec.NodeClient
	target string

	stopDriver, stopMounter func()
}

func dial(t *testing.T, socket string) *grpc.ClientConn {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(5 * time.Millisecond) {
		probe, err := net.Dial("unix", socket)
		if err == nil {
			probe.Close()
			break
		}
		if time.Now().After(deadline) {
			t.Fatal(err)
		}
	}
	conn, err := grpc.NewClient("unix://"+socket, grpc.WithTransportCredentials(insecure.NewCredentials()))
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	return conn
}

// newDriver starts the driver alone, which needs no root.
func newDriver(t *testing.T) *node {
	t.Helper()
	root := testenv.SocketDir(t)
	e := &engine{disk: mountertest.NewDisk(1 << 20), volumes: map[string]pool.Volume{}, state: pool.State{
		Layout: pool.Layout{Epoch: 1},
		Images: []pool.Image{
			{Namespace: "team", Name: "debian", Digest: digest},
			{Namespace: "library", Name: "shared", Digest: digest, SharedWith: []string{"team"}},
			{Namespace: "library", Name: "private", Digest: digest, SharedWith: []string{"others"}},
		},
	}}
	n := &node{t: t, engine: e, Config: csi.Config{
		Node:          "node-1",
		Version:       "v1.2.3",
		KubeletDir:    filepath.Join(root, "kubelet"),
		NBDSocket:     filepath.Join(root, "nbd.sock"),
		MounterSocket: filepath.Join(root, "mounter.sock"),
		Engine:        e,
		Exports:       e,
		Log:           slog.New(slog.NewTextHandler(t.Output(), nil)),
	}}
	n.target = filepath.Join(n.KubeletDir, "pods/uid-1/volumes/kubernetes.io~csi/disk/mount")
	must(t, os.MkdirAll(filepath.Dir(n.target), 0o750))
	// What a killed agent leaves.
	endpoint := filepath.Join(n.KubeletDir, "plugins/csi.paceline.io/csi.sock")
	must(t, os.MkdirAll(filepath.Dir(endpoint), 0o750))
	must(t, os.WriteFile(endpoint, nil, 0o600))

	t.Cleanup(e.Serve(t, n.NBDSocket))
	n.startDriver()
	return n
}

func (n *node) startDriver() {
	n.stopDriver = mountertest.Start(n.t, func(ctx context.Context) error { return csi.Serve(ctx, n.Config) })
	n.t.Cleanup(n.stopDriver)
	n.client = spec.NewNodeClient(dial(n.t, filepath.Join(n.KubeletDir, "plugins/csi.paceline.io/csi.sock")))
}

func (n *node) startMounter() {
	config := mounter.Config{Socket: n.MounterSocket, StateDir: n.t.TempDir(), KubeletDir: n.KubeletDir, Log: n.Log}
	n.stopMounter = mountertest.Start(n.t, func(ctx context.Context) error { return mounter.Serve(ctx, config) })
	n.t.Cleanup(n.stopMounter)
	dial(n.t, n.MounterSocket)
}

func newNode(t *testing.T) *node {
	t.Helper()
	testenv.NeedRoot(t, "/dev/fuse", "/dev/loop-control")
	n := newDriver(t)
	t.Cleanup(func() { mountertest.Detach(t, n.KubeletDir) })
	n.startMounter()
	return n
}

// request returns what the kubelet sends for a pod in namespace "team", with attributes written as key=value.
func (n *node) request(attributes ...string) *spec.NodePublishVolumeRequest {
	given := map[string]string{
		"image":                            "debian",
		"csi.storage.k8s.io/pod.name":      "vm-0",
		"csi.storage.k8s.io/pod.namespace": "team",
		"csi.storage.k8s.io/pod.uid":       "uid-1",
		"csi.storage.k8s.io/ephemeral":     "true",
	}
	for _, attribute := range attributes {
		key, value, _ := strings.Cut(attribute, "=")
		given[key] = value
	}
	return &spec.NodePublishVolumeRequest{
		VolumeId:      "csi-1",
		TargetPath:    n.target,
		VolumeContext: given,
		VolumeCapability: &spec.VolumeCapability{
			AccessType: &spec.VolumeCapability_Mount{Mount: &spec.VolumeCapability_MountVolume{}},
			AccessMode: &spec.VolumeCapability_AccessMode{Mode: spec.VolumeCapability_AccessMode_SINGLE_NODE_WRITER},
		},
	}
}

func (n *node) publish(request *spec.NodePublishVolumeRequest) error {
	_, err := n.client.NodePublishVolume(n.t.Context(), request)
	return err
}

func (n *node) unpublish(ctx context.Context, target string) error {
	_, err := n.client.NodeUnpublishVolume(ctx, &spec.NodeUnpublishVolumeRequest{VolumeId: "csi-1", TargetPath: target})
	return err
}

// wantLeft checks how many volumes and mounts there are.
func (n *node) wantLeft(volumes, mounts int) {
	n.t.Helper()
	if got := n.engine.Report().Volumes; len(got) != volumes {
		n.t.Errorf("got volumes %v, want %d", got, volumes)
	}
	if got := mountertest.Mounts(n.t, n.KubeletDir); len(got) != mounts {
		n.t.Errorf("got %d mounts, want %d", len(got), mounts)
	}
}

// finish unpublishes, twice, and checks that nothing is left.
func (n *node) finish() {
	n.t.Helper()
	for range 2 {
		must(n.t, n.unpublish(n.t.Context(), n.target))
		n.wantLeft(0, 0)
	}
	if entries, err := os.ReadDir(filepath.Dir(n.target)); err != nil || len(entries) > 0 {
		n.t.Errorf("left beside the target: %v (%v)", entries, err)
	}
}

func wantStatus(t *testing.T, err error, code codes.Code, message string) {
	t.Helper()
	if got := status.Convert(err); got.Code() != code || !strings.Contains(got.Message(), message) {
		t.Errorf("got %v, want %s with %q", err, code, message)
	}
}
