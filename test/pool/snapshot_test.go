package pool

import (
	"context"
	"fmt"
	"net"
	"testing"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/internal/rpc/wire"
)

// In a pool of two nodes with two copies, no commit is complete while one of them is stopped.
func TestSnapshotIsItsCutOrFails(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2)
	home, peer := c.nodes[0], c.nodes[1]
	volume, first := c.provision(home.order("data", nil, nil)), content(1, 20)
	home.expectVolume(volume, nil)
	home.write(volume, first)

	peer.stop()
	taken := c.snapshot("one", volume, false)
	if taken.GetReadyToUse() || taken.GetSizeBytes() != claimSize || time.Since(taken.GetCreationTime().AsTime()).Abs() > time.Hour {
		t.Fatalf("with a copy missing, the snapshot is %v", taken)
	}
	home.write(volume, content(2, 30))
	c.stopOperator()
	home.stop()
	home.start()
	home.write(volume, content(3, 40))
	c.startOperator()
	peer.start()
	ready := c.snapshot("one", volume, true)
	if !ready.GetCreationTime().AsTime().Equal(taken.GetCreationTime().AsTime().Truncate(time.Microsecond)) {
		t.Errorf("the snapshot was of %v, and is of %v", taken.GetCreationTime().AsTime(), ready.GetCreationTime().AsTime())
	}
	home.expectVolume(volume, content(3, 40))

	// The volume's disk is lost between a cut and its commit.
	peer.stop()
	lost := c.snapshot("two", volume, false)
	home.wipe()
	peer.start()
	doomed := &diskImage{cluster: c, object: &v1alpha1.DiskImage{ObjectMeta: metav1.ObjectMeta{Namespace: system, Name: lost.GetSnapshotId()}}}
	doomed.await(v1alpha1.ConditionStalled, "CutLost")
	driver := c.driver()
	c.eventually(func() error { // the image says something else while the repository takes in the wiped node
		_, err := driver.CreateSnapshot(t.Context(), &spec.CreateSnapshotRequest{Name: "two", SourceVolumeId: volume})
		return refused(err, codes.FailedPrecondition, "can no longer be stored as it was")
	})
	c.awaitCopies(1)

	// The complete snapshot has outlasted that disk, and a volume of it outlasts the snapshot.
	restored := c.provision(home.order("restored", nil, ofSnapshot(ready.GetSnapshotId())))
	home.awaitEntry(restored, atHome)
	_, err := driver.DeleteSnapshot(t.Context(), &spec.DeleteSnapshotRequest{SnapshotId: ready.GetSnapshotId()})
	c.ok(err)
	doomed.object.Name = ready.GetSnapshotId()
	doomed.await(v1alpha1.ConditionReady, "InUse")
	_, err = c.driver().CreateVolume(t.Context(), peer.order("late", nil, ofSnapshot(ready.GetSnapshotId())))
	c.ok(refused(err, codes.NotFound, "does not exist"))
	home.expectVolume(restored, first)
	c.deleteVolume(restored)
	c.awaitCopies(0)
}

func TestSnapshotsAndClonesAreTheDriversAlone(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2)
	n, driver, data := c.nodes[0], c.driver(), content(1, 20)
	c.apply("../../config/node/storageclass.yaml")
	volume := c.provision(n.order("data", nil, nil))
	n.write(volume, data)
	snapshot := c.snapshot("one", volume, true).GetSnapshotId()

	// A tenant can name neither the volume nor the snapshot's image.
	c.commit(snapshot, "volume: {volumeHandle: "+volume+"}").await(v1alpha1.ConditionStalled, "SourceReserved")
	c.awaitEvent(c.addClaim("borrowed", n.object.Name, "{metadata: {annotations: {volume.paceline.io/imageNamespace: "+system+"}}, spec: {dataSourceRef: {name: "+snapshot+"}}}"),
		"not shared with namespace default")

	small := n.order("small", nil, ofSnapshot(snapshot))
	small.CapacityRange.RequiredBytes = chunkSize
	for _, test := range []struct {
		call  *spec.CreateVolumeRequest
		code  codes.Code
		words string
	}{
		{n.order("a", map[string]string{"image": snapshot, "imageNamespace": system}, nil), codes.NotFound, "not shared"},
		{n.order("b", nil, ofSnapshot("../default/"+snapshot)), codes.NotFound, "does not exist"},
		{n.order("c", map[string]string{"mode": "Filesystem"}, ofSnapshot(snapshot)), codes.PermissionDenied, "spec.mountNamespaces"},
		{n.order("d", map[string]string{"mode": "Filesystem"}, nil), codes.InvalidArgument, "no file system"},
		{n.order("data", nil, ofSnapshot(snapshot)), codes.AlreadyExists, "exists"},
		{small, codes.OutOfRange, "asks for 4Ki, and its data source needs 256Ki"},
	} {
		c.eventually(func() error {
			_, err := driver.CreateVolume(t.Context(), test.call)
			return refused(err, test.code, test.words)
		})
	}

	// The source takes the place of the class's image, and a clone's own image is no snapshot.
	clone := c.provision(c.nodes[1].order("clone", map[string]string{"image": "absent"}, ofVolume(volume)))
	n.write(volume, content(2, 30))
	c.deleteVolume(volume)
	c.nodes[1].expectVolume(clone, data)
	listed, err := driver.ListSnapshots(t.Context(), &spec.ListSnapshotsRequest{})
	if c.awaitCopies(2); err != nil || len(listed.GetEntries()) != 1 {
		t.Errorf("the snapshots are %v (%v)", listed, err)
	}

	// A claim is deleted after its source was copied, and before it had a volume.
	claim := c.addClaim("abandoned", "", "spec: {dataSourceRef: null}")
	call := n.order("pvc-"+string(claim.UID), map[string]string{"csi.storage.k8s.io/pvc/name": claim.Name}, ofVolume(clone))
	call.CapacityRange.RequiredBytes = chunkSize
	c.eventually(func() error {
		_, err := driver.CreateVolume(t.Context(), call)
		return refused(err, codes.OutOfRange, "its data source needs")
	})
	c.awaitCopies(3)
	c.removeClaim(claim)
	c.awaitCopies(2)
	_, err = driver.CreateVolume(t.Context(), call)
	c.ok(refused(err, codes.FailedPrecondition, "has been deleted"))

	c.deleteVolume(clone)
	c.awaitCopies(1)
}

// releasedAgent stands in for an agent of the first release, which knows CommitVolume and no cuts.
type releasedAgent struct {
	wire.UnimplementedControlServer
	committed chan string
}

func (a releasedAgent) CommitVolume(_ context.Context, request *wire.CommitVolumeRequest) (*wire.CommitVolumeResponse, error) {
	select {
	case a.committed <- request.GetId() + " " + request.GetImageId():
	default:
	}
	return &wire.CommitVolumeResponse{}, nil
}

func TestReleasedAgentCommitsAndTakesNoSnapshot(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1)
	n, agent := c.nodes[0], releasedAgent{committed: make(chan string, 1)}
	volume := c.provision(n.order("data", nil, nil))
	n.awaitEntry(volume, atHome)
	claim := c.addClaim("data", "", "spec: {volumeName: data, dataSourceRef: null}")
	c.createFrom(fmt.Sprintf(`{apiVersion: v1, kind: PersistentVolume, metadata: {name: data}, spec: {accessModes: [ReadWriteOnce], capacity: {storage: 1Mi},
  claimRef: {namespace: default, name: data, uid: %s}, csi: {driver: csi.paceline.io, volumeHandle: %s}}}`, claim.UID, volume))

	n.stopAgent()
	secret := get(c, &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Namespace: system, Name: kube.AuthorityName("default")}}).Data
	bundle, err := pki.Authority{Certificate: secret[corev1.TLSCertKey], Key: secret[corev1.TLSPrivateKeyKey]}.Issue(pki.Identity{Role: pki.Agent, Name: n.object.Name}, time.Hour)
	c.ok(err)
	var credentials pki.Credentials
	c.ok(credentials.Set(bundle))
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	c.ok(err)
	server := wire.NewServer(&credentials)
	wire.RegisterControlServer(server, agent)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)

	img := c.commit("next", "volume: {claimName: data}")
	c.eventually(func() error {
		c.patchStatus(n.object, fmt.Sprintf("status: {address: %q}", listener.Addr())) // again, in case the real agent's last write came late
		if len(agent.committed) == 0 {
			return fmt.Errorf("the agent has not been asked: %+v", get(c, img.object).Status)
		}
		return nil
	})
	if got := <-agent.committed; got != volume+" "+string(img.object.UID) {
		t.Errorf("the agent was asked to commit %s", got)
	}
	// The sidecar asks every few seconds until the upgrade is over, and each deleted DiskImage would take a tombstone.
	for range 2 {
		_, err = c.driver().CreateSnapshot(t.Context(), &spec.CreateSnapshotRequest{Name: "one", SourceVolumeId: volume})
		c.ok(refused(err, codes.Unavailable, "finish the upgrade"))
		if kept := c.copies(); len(kept) != 1 || kept[0].DeletionTimestamp != nil {
			t.Fatalf("the driver keeps %+v", kept)
		}
	}
}
