//go:build e2e

package e2e

import (
	"bytes"
	"fmt"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"

	"github.com/paceline-io/paceline/api/v1alpha1"
)

const (
	sidecars    = "../../bin/sidecars"
	snapshotCRD = "crd/volumesnapshots.snapshot.storage.k8s.io"

	// Patterns, offsets and lengths of qemu-io's. The second lies in the part that the claim grows by.
	beforeGrowth = "-P 0xa1 0 1M"
	afterGrowth  = "-P 0xb2 1536M 1M"
	overwritten  = "-P 0xc3 0 1M"
)

func mustOnDevice(t *testing.T, pod string, commands ...string) {
	t.Helper()
	for _, command := range commands {
		if err := onDevice(pod, command); err != nil {
			t.Fatal(err)
		}
	}
}

func (s *story) growBlankClaim(t *testing.T) {
	// The snapshotter has run without its CRDs so far, and has this step's time to find them.
	kubectl(t, "apply", "-f", sidecars+"/crd")
	makeLoopDevices(t, workers...)
	s.applySample(t, "claim-blank.yaml")
	apply(t, podWithClaim("data", toolsImage, workers[0], asDevice))
	awaitPod(t, "data")
	mustOnDevice(t, "data", "read -P 0 0 4M", "write "+beforeGrowth)

	patch(t, "pvc/data", `{"spec": {"resources": {"requests": {"storage": "2Gi"}}}}`)
	eventually(t, func() error {
		// The kubelet looks at a volume's size when its pod changes, and otherwise only once a minute.
		patch(t, "pod/data", fmt.Sprintf(`{"metadata": {"annotations": {"nudged": %q}}}`, time.Now().Format(time.RFC3339)))
		if status := get[corev1.PersistentVolumeClaim](t, "pvc", "data").Status; status.Capacity.Storage().Value() != 2<<30 {
			return fmt.Errorf("the claim has %+v", status)
		}
		return nil
	})
	mustOnDevice(t, "data", "read -P 0 2047M 1M", "write "+afterGrowth, "read "+beforeGrowth)
}

func (s *story) snapshotAndClone(t *testing.T) {
	runSnapshotController(t)
	kubectl(t, "apply", "-f", config+"/snapshots/volumesnapshotclass.yaml", "-f", config+"/snapshots/sample.yaml")
	kubectl(t, "wait", "--for=jsonpath={.status.creationTime}", "--timeout=4m", "volumesnapshot/data")
	mustOnDevice(t, "data", "write "+overwritten)
	s.applySample(t, "claim-clone.yaml")
	apply(t, podWithClaim("data-restored", toolsImage, workers[1], asDevice)+"---"+podWithClaim("data-clone", toolsImage, workers[2], asDevice))
	awaitPod(t, "data-restored")
	awaitPod(t, "data-clone")
	show(t, "get", "volumesnapshots,pvc,diskimages", "-A")

	kubectl(t, "delete", "volumesnapshot/data", "pod/data", "pvc/data")
	mustOnDevice(t, "data-restored", "read "+beforeGrowth, "read "+afterGrowth)
	mustOnDevice(t, "data-clone", "read "+overwritten, "read "+afterGrowth)
}

// followPod uses the clone, which is movable.
func (s *story) followPod(t *testing.T) {
	const written = "-P 0xd4 700M 4M"
	mustOnDevice(t, "data-clone", "write "+written)
	kubectl(t, "delete", "pod/data-clone")
	apply(t, podWithClaim("data-clone", toolsImage, workers[0], asDevice))
	awaitPod(t, "data-clone")
	mustOnDevice(t, "data-clone", "read "+written, "read "+overwritten)
	awaitHome(t, "data-clone", workers[0])
	mustOnDevice(t, "data-clone", "read "+written, "read "+afterGrowth)
	show(t, "paceline", "volume", "list")
}

// shareDevice does with two pods what a VM's migration does.
func (s *story) shareDevice(t *testing.T) {
	apply(t, `
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: source}
spec: {storageClassName: paceline-movable, volumeMode: Block, accessModes: [ReadWriteMany], resources: {requests: {storage: 2Gi}}}
---`+podWithClaim("source", toolsImage, workers[1], asDevice))
	awaitPod(t, "source")
	apply(t, strings.Replace(podWithClaim("target", toolsImage, workers[2], asDevice), "claimName: target", "claimName: source", 1))
	awaitPod(t, "target")
	mustOnDevice(t, "source", "write "+beforeGrowth)
	mustOnDevice(t, "target", "read "+beforeGrowth, "write "+afterGrowth)
	kubectl(t, "delete", "pod/source")
	awaitHome(t, "source", workers[2])
	mustOnDevice(t, "target", "read "+beforeGrowth, "read "+afterGrowth)

	deleteClaims(t)
	removeSnapshots(t)
}

func awaitHome(t *testing.T, claim, node string) {
	t.Helper()
	id := get[corev1.PersistentVolume](t, "pv", get[corev1.PersistentVolumeClaim](t, "pvc", claim).Spec.VolumeName).Spec.CSI.VolumeHandle
	eventually(t, func() error {
		volumes := get[v1alpha1.StorageNode](t, "storagenode", node).Status.Volumes
		for _, v := range volumes {
			if v.ID == id && v.Home == "" {
				return nil
			}
		}
		return fmt.Errorf("%s is not the home of %s: %+v", node, id, volumes)
	})
}

// runSnapshotController runs the stock controller, which a cluster's administrator installs, until the step ends.
func runSnapshotController(t *testing.T) {
	t.Helper()
	kubectl(t, "wait", "--for=condition=Established", "-f", sidecars+"/crd")
	var output bytes.Buffer
	command := exec.CommandContext(t.Context(), "sh", "-c",
		"exec "+sidecars+`/snapshot-controller --kubeconfig="$KUBECONFIG" --feature-gates=CSIVolumeGroupSnapshot=false --retry-interval-max=5s`)
	command.Stdout, command.Stderr, command.SysProcAttr = &output, &output, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := command.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if _ = command.Wait(); t.Failed() {
			t.Logf("the snapshot controller printed:\n%s", &output)
		}
	})
}

// removeSnapshots deletes any snapshots and their CRDs, and waits until the driver keeps no image. No claim may be left.
func removeSnapshots(t *testing.T) {
	t.Helper()
	if kubectl(t, "get", snapshotCRD, "--ignore-not-found") == "" {
		return
	}
	runSnapshotController(t)
	kubectl(t, "delete", "volumesnapshots", "--all")
	eventually(t, func() error {
		if left := kubectl(t, "get", "diskimages,volumesnapshotcontents", "-n", system, "-o", "name"); left != "" {
			return fmt.Errorf("with no snapshot and no clone left, there are %s", left)
		}
		return nil
	})
	kubectl(t, "delete", "-f", sidecars+"/crd")
}
