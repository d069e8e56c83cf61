package csi_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"

	"github.com/paceline-io/paceline/internal/csi/csiplugin"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/testenv/mountertest"
)

var movableID = csiplugin.MovableClaimID("STORE", "pvc-1")

// podRequest is that of one pod for a blank ReadWriteOnce claim.
func (n *node) podRequest(id, pod string, attributes ...string) *spec.NodePublishVolumeRequest {
	request := n.claimRequest(append(attributes, "csi.storage.k8s.io/pod.uid="+pod)...)
	delete(request.VolumeContext, "image")
	request.VolumeId, request.TargetPath = id, filepath.Join(n.KubeletDir, pod)
	request.VolumeCapability.AccessMode.Mode = spec.VolumeCapability_AccessMode_SINGLE_NODE_MULTI_WRITER
	return request
}

func asBlock(request *spec.NodePublishVolumeRequest) *spec.NodePublishVolumeRequest {
	request.VolumeCapability.AccessType = &spec.VolumeCapability_Block{Block: &spec.VolumeCapability_BlockVolume{}}
	return request
}

func forManyNodes(request *spec.NodePublishVolumeRequest) *spec.NodePublishVolumeRequest {
	request.VolumeCapability.AccessMode.Mode = spec.VolumeCapability_AccessMode_MULTI_NODE_MULTI_WRITER
	return request
}

func (n *node) undo(request *spec.NodePublishVolumeRequest) {
	n.t.Helper()
	_, err := n.client.NodeUnpublishVolume(n.t.Context(), &spec.NodeUnpublishVolumeRequest{VolumeId: request.GetVolumeId(), TargetPath: request.GetTargetPath()})
	must(n.t, err)
}

func (n *node) createClaim() {
	must(n.t, n.engine.CreateVolume(n.t.Context(), pool.VolumeSpec{ID: claimID}))
}

func (n *node) attached() bool {
	volumes := n.engine.Report().Volumes
	return len(volumes) > 0 && volumes[0].Published
}

func (n *node) wantAttached(want bool) {
	n.t.Helper()
	if n.attached() != want {
		n.t.Errorf("the volume is attached: %t", !want)
	}
}

func (n *node) awaitDetached() {
	n.t.Helper()
	for deadline := time.Now().Add(time.Minute); n.attached(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			n.t.Fatal("the volume stays attached")
		}
	}
}

func TestFurtherPodsShareAClaimAndLeaveItsBootAlone(t *testing.T) {
	n := newNode(t)
	n.createClaim()
	pods := []*spec.NodePublishVolumeRequest{n.podRequest(claimID, "first")}
	must(t, n.publish(pods[0]))
	n.stopDriver()
	n.startDriver()
	var together errgroup.Group
	for i := range 4 {
		request := n.podRequest(claimID, fmt.Sprint("pod-", i))
		pods = append(pods, request)
		together.Go(func() error { return n.publish(request) })
	}
	must(t, together.Wait())
	if instance := n.engine.Report().Volumes[0].Spec.Instance; instance != "first" {
		t.Errorf("the boot is that of %s", instance)
	}
	contradiction := n.podRequest(claimID, "first")
	contradiction.Readonly = true
	wantStatus(t, n.publish(contradiction), codes.AlreadyExists, "read-only false")
	wantStatus(t, n.publish(asBlock(n.podRequest(claimID, "device"))), codes.FailedPrecondition, "in mode File")

	for i, pod := range pods {
		for _, other := range pods {
			_, err := n.client.NodeGetVolumeStats(t.Context(), &spec.NodeGetVolumeStatsRequest{VolumeId: claimID, VolumePath: other.GetTargetPath()})
			if _, missing := os.Stat(other.GetTargetPath()); (err == nil) != (missing == nil) {
				t.Errorf("after %d pods have left, the statistics of %s give %v", i, other.GetTargetPath(), err)
			}
		}
		n.undo(pod)
		n.wantLeft(1, len(pods)-i-1)
	}
	must(t, n.publish(pods[1]))
	if instance := n.engine.Report().Volumes[0].Spec.Instance; instance != "pod-0" {
		t.Errorf("the boot of a pod that is alone is that of %s", instance)
	}
	n.undo(pods[1])
}

func TestEachPodOfAClaimHasItsOwnSocket(t *testing.T) {
	n := newNode(t)
	n.createClaim()
	reader, writer := n.podRequest(claimID, "reader", "mode=Socket"), n.podRequest(claimID, "writer", "mode=Socket")
	reader.Readonly = true
	must(t, errors.Join(n.publish(reader), n.publish(writer)))
	n.target = reader.GetTargetPath()
	readerFolder, stopReader := n.startContainer()
	n.target = writer.GetTargetPath()
	writerFolder, stopWriter := n.startContainer()

	for value := 1; value <= 2; value++ {
		qemuIO(t, uriIn(writerFolder, ""), "-c", fmt.Sprint("write -P ", value, " 0 4k"))
		if output, err := asUser(t, "qemu-io", "-f", "raw", "-c", "write 0 4k", uriIn(readerFolder, "")); err == nil {
			t.Errorf("the read-only pod wrote:\n%s", output)
		}
		qemuIO(t, uriIn(readerFolder, ""), "-r", "-c", fmt.Sprint("read -P ", value, " 0 4k"))
		n.stopDriver()
		n.stopMounter()
		n.startMounter()
		n.startDriver()
	}
	n.undo(writer)
	if output, err := asUser(t, "nbdinfo", uriIn(writerFolder, "")); err == nil {
		t.Errorf("a pod that has left still has its socket:\n%s", output)
	}
	stopWriter()
	qemuIO(t, uriIn(readerFolder, ""), "-r", "-c", "read -P 2 0 4k")
	stopReader()
	n.undo(reader)
	n.wantLeft(1, 0)
	n.wantNoSockets()
}

func TestMovableClaimIsAttachedWhileAnyPodHasIt(t *testing.T) {
	n := newNode(t)
	wantStatus(t, n.publish(forManyNodes(asBlock(n.podRequest(claimID, "pod")))), codes.InvalidArgument, "needs a claim of a movable class")
	wantStatus(t, n.publish(forManyNodes(n.podRequest(movableID, "pod"))), codes.InvalidArgument, "volumeMode Block")
	first, second := forManyNodes(asBlock(n.podRequest(movableID, "first"))), forManyNodes(asBlock(n.podRequest(movableID, "second")))
	failAttach := func(err error) { n.engine.change(func() { n.engine.attachError = err }) }
	for cause, code := range map[error]codes.Code{pool.ErrInUse: codes.FailedPrecondition, pool.ErrHomeAway: codes.Unavailable} {
		failAttach(fmt.Errorf("the volume waits: %w", cause))
		wantStatus(t, n.publish(first), code, "the volume waits: "+cause.Error())
		n.undo(first)
		n.wantLeft(0, 0)
	}

	failAttach(nil)
	unfit := n.podRequest(movableID, "no/folder")
	wantStatus(t, n.publish(unfit), codes.Unavailable, "no such file")
	n.wantAttached(false)
	must(t, errors.Join(n.publish(first), n.publish(second)))
	n.engine.change(func() {
		if !n.engine.manyNodes {
			t.Error("the volume was attached for one node")
		}
	})
	failAttach(pool.ErrInUse) // the kubelet must not forget a mount that it has
	wantStatus(t, n.publish(first), codes.Unavailable, "in use")
	n.undo(first)
	n.wantAttached(true)
	n.undo(second)
	n.wantAttached(false)
	n.wantLeft(1, 0)
}

// KubeVirt's next attachment pod does not mount a file that the VM has, so the kubelet unpublishes it under the VM.
func TestHotPluggedClaimIsUnpublishedAndStaysAttachedForItsVM(t *testing.T) {
	n, launcher := newNode(t), t.TempDir()
	pod, plugged := n.podRequest(movableID, "attachment"), filepath.Join(launcher, "disk.img")
	must(t, errors.Join(n.publish(pod), os.WriteFile(plugged, nil, 0o600)))
	must(t, unix.Mount(filepath.Join(pod.GetTargetPath(), "disk.img"), plugged, "", unix.MS_BIND, ""))
	t.Cleanup(func() { mountertest.Detach(t, launcher) })
	n.undo(pod)
	n.wantLeft(1, 0)
	n.stopDriver()
	n.startDriver()
	n.undo(pod)
	n.wantAttached(true)
	vm, err := os.OpenFile(plugged, os.O_WRONLY, 0)
	must(t, err)
	_, err = vm.WriteString("guest")
	if must(t, errors.Join(err, vm.Close())); !bytes.Equal(n.engine.disk.Get(0, 5), []byte("guest")) {
		t.Error("the VM's write did not reach the volume")
	}
	mountertest.Detach(t, launcher)
	n.awaitDetached()
}
