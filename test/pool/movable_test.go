package pool

import (
	"fmt"
	"slices"
	"testing"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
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
