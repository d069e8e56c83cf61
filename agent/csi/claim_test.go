package csi_test

import (
	"os"
	"path/filepath"
	"testing"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"

	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/testenv/mountertest"
)

const claimID = "claim.STORE.pvc-1"

func (n *node) claimRequest(attributes ...string) *spec.NodePublishVolumeRequest {
	request := n.request(append(attributes, "csi.storage.k8s.io/ephemeral=false")...)
	request.VolumeId = claimID
	return request
}

func (n *node) unpublishClaim() {
	n.t.Helper()
	_, err := n.client.NodeUnpublishVolume(n.t.Context(), &spec.NodeUnpublishVolumeRequest{VolumeId: claimID, TargetPath: n.target})
	must(n.t, err)
}

func (n *node) usage() []*spec.VolumeUsage {
	n.t.Helper()
	stats, err := n.client.NodeGetVolumeStats(n.t.Context(), &spec.NodeGetVolumeStatsRequest{VolumeId: claimID, VolumePath: n.target})
	must(n.t, err)
	return stats.GetUsage()
}

func TestClaimOutlivesItsPodsAndIsNeverStartedAfresh(t *testing.T) {
	n := newNode(t)
	wantStatus(t, n.publish(n.claimRequest()), codes.NotFound, "what was written to it is gone")
	n.wantLeft(0, 0)

	must(t, n.engine.CreateVolume(t.Context(), pool.VolumeSpec{ID: claimID, ImageName: "team/debian"}))
	must(t, n.publish(n.claimRequest()))
	if usage := n.usage(); len(usage) != 1 || usage[0].GetTotal() != 1<<20 || usage[0].GetAvailable() != 1<<20-4096 {
		t.Errorf("the usage is %v", usage)
	}
	second := n.claimRequest("csi.storage.k8s.io/pod.uid=uid-2")
	second.TargetPath = filepath.Join(n.KubeletDir, "second")
	second.VolumeCapability.AccessMode.Mode = spec.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER
	wantStatus(t, n.publish(second), codes.FailedPrecondition, "in use by another pod, and its access mode is ReadWriteOncePod")
	if instance := n.engine.Report().Volumes[0].Spec.Instance; instance != "uid-1" {
		t.Errorf("the boot is that of %s", instance)
	}

	// A volume that has lost its description is a claim's all the same.
	n.engine.change(func() {
		n.engine.volumes[claimID] = pool.Volume{Spec: pool.VolumeSpec{ID: claimID}, Error: "its overlay is gone"}
	})
	n.unpublishClaim()
	wantStatus(t, n.publish(n.claimRequest()), codes.Unavailable, "its overlay is gone")
	n.wantLeft(1, 0)
}

func TestBlockClaimHasStatisticsWhereTheKubeletAsks(t *testing.T) {
	n := newNode(t)
	devices := filepath.Join(n.KubeletDir, "plugins/kubernetes.io/csi/volumeDevices")
	n.target = filepath.Join(devices, "publish/pvc-1/uid-1")
	must(t, os.MkdirAll(filepath.Dir(n.target), 0o750))
	must(t, n.engine.CreateVolume(t.Context(), pool.VolumeSpec{ID: claimID, ImageName: "team/debian"}))
	request := n.claimRequest()
	request.VolumeCapability.AccessType = &spec.VolumeCapability_Block{Block: &spec.VolumeCapability_BlockVolume{}}
	must(t, n.publish(request))
	defer n.unpublishClaim()

	for path, want := range map[string]codes.Code{
		"publish/pvc-1/uid-1": codes.OK, "pvc-1/dev/uid-1": codes.OK, "pvc-1/dev/uid-2": codes.NotFound, "pvc-2/dev/uid-1": codes.NotFound,
	} {
		stats, err := n.client.NodeGetVolumeStats(t.Context(), &spec.NodeGetVolumeStatsRequest{VolumeId: claimID, VolumePath: filepath.Join(devices, path)})
		if wantStatus(t, err, want, ""); err == nil && stats.GetUsage()[0].GetTotal() != 1<<20 {
			t.Errorf("the usage at %s is %v", path, stats.GetUsage())
		}
	}
}

func TestClaimOfAFileSystemNeedsItsImagesNamespaceListed(t *testing.T) {
	n := newNode(t)
	n.engine.disk = mountertest.Format(t, 16<<20, "mkfs.ext4", "-q")
	must(t, n.engine.CreateVolume(t.Context(), pool.VolumeSpec{ID: claimID, ImageName: "library/shared"}))
	n.engine.change(func() { n.engine.state.Settings.MountNamespaces = []string{"team"} })
	wantStatus(t, n.publish(n.claimRequest("mode=Filesystem")), codes.PermissionDenied, `add "library"`)

	n.engine.change(func() { n.engine.state.Settings.MountNamespaces = []string{"library"} })
	must(t, n.publish(n.claimRequest("mode=Filesystem")))
	before := n.usage()
	must(t, os.WriteFile(filepath.Join(n.target, "file"), make([]byte, 1<<20), 0o600))
	if after := n.usage(); after[0].GetUsed() < before[0].GetUsed()+1<<20 || after[1].GetUsed() != before[1].GetUsed()+1 {
		t.Errorf("a file took the usage from %v to %v", before, after)
	}
	n.unpublishClaim()
}
