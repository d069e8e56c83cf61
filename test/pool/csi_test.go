package pool

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/csi/csiplugin"
)

// claimSize is that of the claims of these tests.
const claimSize = 64 * chunkSize

// driver connects to the operator's CSI controller service, as a sidecar does.
func (c *cluster) driver() spec.ControllerClient {
	conn, err := grpc.NewClient("unix://"+c.csiSocket, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithDefaultCallOptions(grpc.WaitForReady(true)))
	c.ok(err)
	c.Cleanup(func() { _ = conn.Close() })
	return spec.NewControllerClient(conn)
}

// order asks for a block device on the node.
func (n *node) order(name string, parameters map[string]string, source *spec.VolumeContentSource) *spec.CreateVolumeRequest {
	call := &spec.CreateVolumeRequest{
		Name: name, CapacityRange: &spec.CapacityRange{RequiredBytes: claimSize}, VolumeContentSource: source,
		Parameters: map[string]string{"csi.storage.k8s.io/pvc/namespace": "default"},
		VolumeCapabilities: []*spec.VolumeCapability{{
			AccessType: &spec.VolumeCapability_Block{Block: &spec.VolumeCapability_BlockVolume{}},
			AccessMode: &spec.VolumeCapability_AccessMode{Mode: spec.VolumeCapability_AccessMode_SINGLE_NODE_MULTI_WRITER},
		}},
		AccessibilityRequirements: &spec.TopologyRequirement{Preferred: []*spec.Topology{{Segments: map[string]string{csiplugin.TopologyKey: n.object.Name}}}},
	}
	maps.Copy(call.Parameters, parameters)
	return call
}

// provision repeats a call until it gives a volume, and returns that one's ID.
func (c *cluster) provision(call *spec.CreateVolumeRequest) (id string) {
	c.Helper()
	driver := c.driver()
	c.eventually(func() error {
		response, err := driver.CreateVolume(c.Context(), call)
		id = response.GetVolume().GetVolumeId()
		return err
	})
	return id
}

func (c *cluster) deleteVolume(id string) {
	c.Helper()
	driver := c.driver()
	c.eventually(func() error {
		_, err := driver.DeleteVolume(c.Context(), &spec.DeleteVolumeRequest{VolumeId: id})
		return err
	})
}

// snapshot repeats CreateSnapshot until it succeeds and, if asked to, until the snapshot is ready.
func (c *cluster) snapshot(name, volume string, ready bool) (snapshot *spec.Snapshot) {
	c.Helper()
	driver := c.driver()
	c.eventually(func() error {
		response, err := driver.CreateSnapshot(c.Context(), &spec.CreateSnapshotRequest{Name: name, SourceVolumeId: volume})
		if snapshot = response.GetSnapshot(); err == nil && ready && !snapshot.GetReadyToUse() {
			return fmt.Errorf("snapshot %s is not ready: %+v", name, c.copies())
		}
		return err
	})
	return snapshot
}

func ofSnapshot(id string) *spec.VolumeContentSource {
	return &spec.VolumeContentSource{Type: &spec.VolumeContentSource_Snapshot{Snapshot: &spec.VolumeContentSource_SnapshotSource{SnapshotId: id}}}
}

func ofVolume(id string) *spec.VolumeContentSource {
	return &spec.VolumeContentSource{Type: &spec.VolumeContentSource_Volume{Volume: &spec.VolumeContentSource_VolumeSource{VolumeId: id}}}
}

// refused returns nil if err has the code and the words.
func refused(err error, code codes.Code, words string) error {
	if refusal := status.Convert(err); refusal.Code() != code || !strings.Contains(refusal.Message(), words) {
		return fmt.Errorf("got %q, want %s with %q", fmt.Sprint(err), code, words)
	}
	return nil
}

// copies returns the DiskImages that the driver keeps.
func (c *cluster) copies() []v1alpha1.DiskImage {
	c.Helper()
	var images v1alpha1.DiskImageList
	c.ok(c.api.List(c.Context(), &images, client.InNamespace(system)))
	return images.Items
}

func (c *cluster) awaitCopies(want int) {
	c.Helper()
	c.eventually(func() error {
		if left := c.copies(); len(left) != want {
			return fmt.Errorf("the driver keeps %d DiskImages, want %d: %+v", len(left), want, left)
		}
		return nil
	})
}

// use connects to a claim's volume for a while, as the node service and the mounter do for a pod.
func (n *node) use(id string, work func(*nbd.Client) error) {
	n.Helper()
	if csiplugin.IsMovable(id) {
		n.eventually(func() error { return n.daemon.Agent.AttachVolume(n.Context(), id, false) })
		defer func() { n.ok(n.daemon.Agent.DetachVolume(n.Context(), id)) }()
	}
	device, err := nbd.Dial(n.Context(), n.socket, id, log)
	n.ok(err)
	n.ok(errors.Join(work(device), device.Close()))
}

func (n *node) write(id string, data []byte) {
	n.Helper()
	n.use(id, func(device *nbd.Client) error {
		return errors.Join(device.WriteAt(n.Context(), data, 0), device.Flush(n.Context()))
	})
}

// expectVolume checks that a volume starts with the data, and has zeros after it.
func (n *node) expectVolume(id string, data []byte) {
	n.Helper()
	n.use(id, func(device *nbd.Client) error {
		got := make([]byte, claimSize)
		if err := device.ReadAt(n.Context(), got, 0); err != nil || !bytes.Equal(got, slices.Concat(data, make([]byte, claimSize-len(data)))) {
			return errors.Join(fmt.Errorf("on %s, volume %s has wrong bytes or none", n.object.Name, id), err)
		}
		return nil
	})
}

// awaitEntry waits until the node's status has an entry for a volume that passes a check.
func (n *node) awaitEntry(id string, check func(v1alpha1.NodeVolume) bool) {
	n.Helper()
	n.eventually(func() error {
		volumes := get(n.cluster, n.object).Status.Volumes
		if !slices.ContainsFunc(volumes, func(v v1alpha1.NodeVolume) bool { return v.ID == id && check(v) }) {
			return fmt.Errorf("%s does not list volume %s as expected: %+v", n.object.Name, id, volumes)
		}
		return nil
	})
}

func atHome(v v1alpha1.NodeVolume) bool { return v.Home == "" && v.Moving == "" }
