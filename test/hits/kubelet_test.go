package hits_test

import (
	"context"
	"errors"
	"log/slog"
	"path/filepath"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/paceline-io/paceline/agent/csi"
	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/testenv/mountertest"
)

const claimID = "claim.STORE.pvc"

// remoteEngine lets the CSI service run in the test, for an agent that runs in a process of its own and so can be killed.
type remoteEngine struct {
	csi.Engine // the rest is for inline volumes and statistics
	*node
}

func (remoteEngine) State() pool.State                                { return pool.State{} }
func (remoteEngine) StartBoot(context.Context, string, string) error  { return nil }
func (remoteEngine) AttachVolume(context.Context, string, bool) error { return errors.ErrUnsupported }
func (remoteEngine) DetachVolume(context.Context, string) error       { return errors.ErrUnsupported }

func (e remoteEngine) Report() pool.Report {
	reports, err := e.pool.Reports(e.t.Context())
	if err != nil { // the agent is away
		return pool.Report{}
	}
	return reports[0]
}

func (e remoteEngine) ResizeVolume(ctx context.Context, id string, size int64) error {
	_, err := e.pool.ResizeVolume(ctx, id, size)
	return err
}

// kubelet makes the calls for one ReadWriteOnce claim, whose volume is of the node's image.
type kubelet struct {
	*node
	claim  local.Volume
	client spec.NodeClient
	stop   func()
}

func (n *node) newKubelet(mounterSocket string) *kubelet {
	claim, err := n.pool.CreateVolume(n.t.Context(), local.VolumeOptions{Name: claimID, Image: "image", Prefetch: pool.DefaultPrefetch()})
	must(n.t, err)
	k := &kubelet{node: n, claim: claim}
	k.startDriver(mounterSocket)
	return k
}

func (k *kubelet) startDriver(mounterSocket string) {
	config := csi.Config{
		Node: "node", KubeletDir: k.root, NBDSocket: k.claim.Socket, MounterSocket: mounterSocket, Engine: remoteEngine{node: k.node},
		Log: slog.New(slog.NewTextHandler(k.t.Output(), nil)),
	}
	k.stop = mountertest.Start(k.t, func(ctx context.Context) error { return csi.Serve(ctx, config) })
	k.t.Cleanup(k.stop)
	conn, err := grpc.NewClient("unix://"+filepath.Join(k.root, "plugins/csi.paceline.io/csi.sock"),
		grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithDefaultCallOptions(grpc.WaitForReady(true)))
	must(k.t, err)
	k.t.Cleanup(func() { conn.Close() })
	k.client = spec.NewNodeClient(conn)
}

func (k *kubelet) publish(pod string) error {
	_, err := k.client.NodePublishVolume(k.t.Context(), &spec.NodePublishVolumeRequest{
		VolumeId: claimID, TargetPath: filepath.Join(k.root, pod), VolumeContext: map[string]string{"image": "image"},
		VolumeCapability: &spec.VolumeCapability{
			AccessType: &spec.VolumeCapability_Mount{Mount: &spec.VolumeCapability_MountVolume{}},
			AccessMode: &spec.VolumeCapability_AccessMode{Mode: spec.VolumeCapability_AccessMode_SINGLE_NODE_MULTI_WRITER},
		},
	})
	return err
}

func (k *kubelet) unpublish(pod string) {
	_, err := k.client.NodeUnpublishVolume(k.t.Context(), &spec.NodeUnpublishVolumeRequest{VolumeId: claimID, TargetPath: filepath.Join(k.root, pod)})
	must(k.t, err)
}

func (k *kubelet) expand(pod string, size int64) error {
	_, err := k.client.NodeExpandVolume(k.t.Context(), &spec.NodeExpandVolumeRequest{
		VolumeId: claimID, VolumePath: filepath.Join(k.root, pod), CapacityRange: &spec.CapacityRange{RequiredBytes: size},
	})
	return err
}
