package pool

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/csi/attributes"
	"github.com/paceline-io/paceline/internal/csi/csiplugin"
	"github.com/paceline-io/paceline/internal/pool"
)

func (c *cluster) awaitVolumeOf(claim client.Object) *corev1.PersistentVolume {
	c.Helper()
	pv := &corev1.PersistentVolume{}
	c.eventually(func() error {
		return c.api.Get(c.Context(), client.ObjectKey{Name: "pvc-" + string(claim.GetUID())}, pv)
	})
	return pv
}

// reach returns the node affinity of a PersistentVolume as text.
func reach(pv *corev1.PersistentVolume) (text string) {
	for _, term := range pv.Spec.NodeAffinity.Required.NodeSelectorTerms {
		for _, e := range term.MatchExpressions {
			text += fmt.Sprint(e.Key, " ", e.Operator, " ", e.Values)
		}
	}
	return text
}

const wholeRepository = "paceline.io/repository In [default]"

func TestMovableClaimLeavesADrainedNode(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2)
	from, to := c.nodes[0], c.nodes[1]
	c.apply("../../config/node/storageclass.yaml", "../../config/node/storageclass-movable.yaml")
	c.importImage("disk", content(1, 10))
	c.awaitEvent(c.addClaim("folder", "", "spec: {storageClassName: paceline-movable, accessModes: [ReadWriteMany]}"), "only with volumeMode Block")
	c.awaitEvent(c.addClaim("fixed", "", "spec: {volumeMode: Block, accessModes: [ReadWriteMany]}"), "in a movable class")
	many := from.order("many", nil, nil)
	many.VolumeCapabilities[0].AccessMode.Mode = spec.VolumeCapability_AccessMode_MULTI_NODE_MULTI_WRITER
	_, err := c.driver().CreateVolume(t.Context(), many)
	c.ok(refused(err, codes.InvalidArgument, "in a movable class"))

	claim := c.addClaim("root", from.object.Name, "spec: {storageClassName: paceline-movable, volumeMode: Block, accessModes: [ReadWriteMany]}")
	pv := c.awaitVolumeOf(claim)
	c.patch(claim, "spec: {volumeName: "+pv.Name+"}")
	idle, data := pv.Spec.CSI.VolumeHandle, content(2, 20)
	if !csiplugin.IsMovable(idle) || reach(pv) != wholeRepository {
		t.Fatalf("the PersistentVolume is %+v", pv.Spec)
	}
	from.write(idle, data)
	busyOrder := from.order("busy", map[string]string{"movable": "true"}, nil)
	busy := c.provision(busyOrder)
	c.ok(from.daemon.Agent.AttachVolume(t.Context(), busy, false))
	from.awaitEntry(busy, func(v v1alpha1.NodeVolume) bool { return v.Published })

	c.patch(from.object, "spec: {drain: true}")
	to.awaitEntry(idle, atHome)
	c.awaitEvent(from.object, "Volume "+idle+" has moved to node "+to.object.Name)
	from.await(v1alpha1.ConditionSafeToRemove, "HoldsVolumes")
	if volumes := to.daemon.Agent.Report().Volumes; slices.ContainsFunc(volumes, func(v pool.Volume) bool { return v.Spec.ID == busy }) {
		t.Fatalf("a volume was moved from under its pod: %+v", volumes)
	}
	c.ok(from.daemon.Agent.DetachVolume(t.Context(), busy))
	from.await(v1alpha1.ConditionSafeToRemove, "SafeToRemove")
	to.awaitEntry(busy, atHome)

	// A VM migrates to the drained node, which becomes the home as soon as the VM's old pod has gone.
	for _, n := range []*node{to, from} {
		c.eventually(func() error { return n.daemon.Agent.AttachVolume(t.Context(), busy, true) })
	}
	from.await(v1alpha1.ConditionSafeToRemove, "HoldsVolumes")
	c.ok(from.daemon.Agent.DetachVolume(t.Context(), busy))
	c.ok(to.daemon.Agent.DetachVolume(t.Context(), busy))
	from.await(v1alpha1.ConditionSafeToRemove, "SafeToRemove")

	// With the node that they were made on wiped, the volumes are found by the status of their home.
	from.wipe()
	c.eventually(func() error {
		if status := get(c, from.object).Status; len(status.Volumes) > 0 || status.AwaySince != nil {
			return fmt.Errorf("the wiped node has %+v", status)
		}
		return nil
	})
	next := c.commit("next", "volume: {claimName: root}")
	next.await(v1alpha1.ConditionReady, "Imported")
	next.data = data
	to.expectImage(next)
	to.expectVolume(c.provision(to.order("clone", nil, ofVolume(busy))), nil)

	to.stop()
	to.await(v1alpha1.ConditionReady, "Away")
	c.eventually(func() error {
		_, err := c.driver().ValidateVolumeCapabilities(t.Context(), &spec.ValidateVolumeCapabilitiesRequest{VolumeId: idle, VolumeCapabilities: many.GetVolumeCapabilities()})
		return refused(err, codes.Unavailable, "may be on node "+to.object.Name)
	})
	_, err = c.driver().DeleteVolume(t.Context(), &spec.DeleteVolumeRequest{VolumeId: idle})
	c.ok(refused(err, codes.Unavailable, "may be on node "+to.object.Name))
	to.start()

	// Once it has been used on both nodes, both have it to delete.
	from.expectVolume(idle, data)
	from.awaitEntry(idle, func(v1alpha1.NodeVolume) bool { return true })
	c.deleteVolume(idle)
	for _, n := range c.nodes {
		if volumes := n.daemon.Agent.Report().Volumes; slices.ContainsFunc(volumes, func(v pool.Volume) bool { return v.Spec.ID == idle }) {
			t.Errorf("%s still has %+v", n.object.Name, volumes)
		}
	}
}

// releasedAttributes are those that an agent of the first release knows. It refuses any other before it looks for the volume.
var releasedAttributes = []string{"image", "imageNamespace", "digest", "mode", "prefetch", "profile", "thresholdPercent", "order", "readAhead", "rollout"}

func TestReleasedAgentRefusesOnlyMovableClaims(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1)
	c.apply("../../config/node/storageclass.yaml", "../../config/node/storageclass-movable.yaml")
	c.importImage("disk", content(1, 10))
	for _, class := range []string{"paceline", "paceline-movable"} {
		volume := c.awaitVolumeOf(c.addClaim(class, c.nodes[0].object.Name, "spec: {storageClassName: "+class+"}")).Spec.CSI
		refuses := slices.ContainsFunc(slices.Collect(maps.Keys(volume.VolumeAttributes)), func(key string) bool { return !slices.Contains(releasedAttributes, key) })
		if _, err := attributes.ParseClaim(volume.VolumeAttributes); err != nil || refuses != (class == "paceline-movable") {
			t.Errorf("of %v, a released agent refuses some: %t, and this one says %v", volume, refuses, err)
		}
	}
}

func TestSnapshotOutlastsTheStaleStatusOfAFormerHome(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	c.awaitEpochAfter(func() { c.patch(c.repository, "spec: {copies: 3}") }) // so that no node can stand in for another
	c.awaitRest(3)
	former, home, third := c.nodes[0], c.nodes[1], c.nodes[2]
	movable, data := map[string]string{"movable": "true"}, content(1, 60)
	volume := c.provision(former.order("data", movable, nil))
	former.write(volume, data)
	former.awaitEntry(volume, atHome)
	c.eventually(func() error {
		if addresses := former.daemon.Agent.State().Addresses; len(addresses) < len(c.nodes) {
			return fmt.Errorf("%s knows only %v", former.object.Name, addresses)
		}
		return nil
	})
	former.stopLink()
	c.eventually(func() error { return home.daemon.Agent.MoveVolume(t.Context(), volume) })
	home.awaitEntry(volume, atHome)

	third.stop() // which holds up the commit
	former.setReady(corev1.ConditionFalse)
	former.await(v1alpha1.ConditionReady, "Away")
	id := c.snapshot("one", volume, false).GetSnapshotId()

	// Of the two nodes that list the volume as their own, only the wrong one is present.
	former.setReady(corev1.ConditionTrue)
	home.setReady(corev1.ConditionFalse)
	c.eventually(func() error {
		ready := meta.FindStatusCondition(c.copies()[0].Status.Conditions, v1alpha1.ConditionReady)
		if ready == nil || !strings.Contains(ready.Message, pool.ErrNoCut.Error()) && !strings.Contains(ready.Message, pool.ErrNotHome.Error()) {
			return fmt.Errorf("the former home has not been asked: %+v", ready)
		} else if ready.Reason == "CutLost" {
			t.Fatalf("the home has the cut, and the snapshot has failed: %s", ready.Message)
		}
		return nil
	})
	home.setReady(corev1.ConditionTrue)
	former.stop()
	former.start()
	third.start()
	c.snapshot("one", volume, true)

	// A restored volume can still change nodes once its snapshot has been deleted.
	restored := c.provision(home.order("restored", movable, ofSnapshot(id)))
	home.awaitEntry(restored, atHome)
	_, err := c.driver().DeleteSnapshot(t.Context(), &spec.DeleteSnapshotRequest{SnapshotId: id})
	c.ok(err)
	c.eventually(func() error {
		if slices.ContainsFunc(third.daemon.Agent.State().Images, func(img pool.Image) bool { return !img.Deleting }) {
			return fmt.Errorf("%s has not heard of the deletion", third.object.Name)
		}
		return third.daemon.Agent.MoveVolume(t.Context(), restored)
	})
	third.expectVolume(restored, data)
}
