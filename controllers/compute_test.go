package controllers

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/csi/csiplugin"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
)

// newCloud returns a world in which only the named nodes store. Those that are added later are compute nodes.
func newCloud(t *testing.T, storing ...string) *world {
	w := newWorld(t, storing...)
	for _, node := range w.nodes {
		patch(t, nodeOf(node), "metadata: {labels: {stores: 'yes'}}")
	}
	// The operator must have seen those labels before the selector. Its cache of Nodes has them once it answers a later change.
	probe := nodeOf(w.nodes[0])
	patch(t, probe, "spec: {taints: [{key: %s, effect: NoSchedule}]}", kube.StartupTaint)
	await(t, probe, "the operator", func() bool { return !hasStartupTaint(probe) })
	patch(t, w.repository, "spec: {storageNodeSelector: {matchLabels: {stores: 'yes'}}}")
	awaitReady(t, w.repository, true, "Placed")
	return w
}

// addComputeNode adds a node whose agent has taken up the placement, and has no copies.
func (w *world) addComputeNode(name string) *v1alpha1.StorageNode {
	meta := named("", w.name+"-"+name)
	node := &v1alpha1.StorageNode{ObjectMeta: meta}
	meta.Labels = map[string]string{w.name: "yes"}
	create(w.T, &corev1.Node{ObjectMeta: meta})
	pod := create(w.T, agentPod(node))
	pod.Status.Conditions = []corev1.PodCondition{{Type: corev1.PodReady, Status: corev1.ConditionTrue}}
	ok(w.T, cluster.admin.Status().Update(w.Context(), pod))

	before, epoch := client.MergeFrom(create(w.T, node).DeepCopy()), uint64(w.repository.Status.Epoch)
	node.Status.AgentStatus = kube.AgentStatus(pool.Report{StoreID: name, DiskBytes: gibibyte, Epoch: epoch, EpochReached: epoch})
	node.Status.Address, node.Status.CertificateRequest, node.Status.PoolID = node.Name+".invalid:7420", newRequest(w.T), w.repository.Status.PoolID
	ok(w.T, cluster.admin.Status().Patch(w.Context(), node, before))
	w.nodes = append(w.nodes, node)
	return node
}

func (w *world) awaitComputeNodes(total, serving int32) {
	w.Helper()
	want := v1alpha1.ComputeNodes{Total: total, Serving: serving}
	await(w.T, w.repository, fmt.Sprintf("compute nodes %+v", want), func() bool { return w.repository.Status.ComputeNodes == want })
}

// This test is not parallel, so that its nodes do not keep those of others waiting.
func TestAHundredComputeNodesComeAndGoInOneEpoch(t *testing.T) {
	w := newCloud(t, "a", "b")
	diskImage, placement := w.importedImage("debian"), w.configMap()
	ok(t, refresh(t, placement))
	epoch, version := w.repository.Status.Epoch, placement.ResourceVersion

	var compute []*v1alpha1.StorageNode
	for i := range 100 {
		compute = append(compute, w.addComputeNode(strconv.Itoa(i)))
	}
	for _, node := range compute {
		awaitLabel(t, node, w.name)
	}
	for _, node := range compute[:10] {
		setStatus(t, node, func() { node.Status.Volumes = []v1alpha1.NodeVolume{{ID: "inline", Image: w.name + "/debian"}} })
	}
	w.awaitComputeNodes(100, 100)
	equal(t, "progress", w.repository.Status.Progress, "2/2")
	for _, address := range jobAgents(awaitJob(t, w.addImage("next", "http://images.invalid/next.raw"), nil)) {
		if address != w.nodes[0].Status.Address && address != w.nodes[1].Status.Address {
			t.Errorf("the importer is sent to %s", address)
		}
	}

	remove(t, diskImage)
	awaitReady(t, diskImage, false, "InUse", "and 5 more")
	for _, node := range compute {
		remove(t, nodeOf(node))
	}
	for _, node := range compute {
		awaitGone(t, node)
		remove(t, agentPod(node))
	}
	awaitGone(t, diskImage)
	w.awaitComputeNodes(0, 0)
	ok(t, refresh(t, placement))
	equal(t, "epoch", w.repository.Status.Epoch, epoch)
	equal(t, "version of the placement", placement.ResourceVersion, version)
}

func TestNodeDrainsBeforeItTurnsCompute(t *testing.T) {
	t.Parallel()
	w := newCloud(t, "a", "b")
	b := w.nodes[1]
	patch(t, nodeOf(b), "metadata: {labels: {stores: null}}")
	w.awaitPlaced("a")
	awaitReady(t, b, true, "Draining")
	equal(t, "role with copies", b.Status.Role, v1alpha1.RoleStorage)
	w.catchUp()
	setStatus(t, b, func() { b.Status.Used = kube.Bytes(0) })
	awaitReady(t, b, true, "Serving", "stores nothing")
	equal(t, "role without copies", b.Status.Role, v1alpha1.RoleCompute)
	awaitLabel(t, b, w.name)

	patch(t, nodeOf(b), "metadata: {labels: {stores: 'yes'}}")
	w.awaitPlaced("a", "b")
	await(t, b, "the role of a storing node", func() bool { return b.Status.Role == v1alpha1.RoleStorage })

	patch(t, w.repository, "spec: {storageNodeSelector: {matchExpressions: [{key: a, operator: Near}]}}")
	awaitFault(t, w.repository, "InvalidSelector", "spec.storageNodeSelector")
}

func TestRepositoryOfOnlyComputeNodesSaysSo(t *testing.T) {
	t.Parallel()
	w := emptyWorld(t)
	w.repository = w.addRepository(w.name)
	patch(t, w.repository, "spec: {storageNodeSelector: {matchLabels: {stores: 'yes'}}}")
	awaitReady(t, w.repository, false, "NoNodes")
	w.addComputeNode("spot")
	awaitFault(t, w.repository, "NoNodes", "spec.storageNodeSelector matches none")
}

func TestComputeNodesCountInNoOutage(t *testing.T) {
	t.Parallel()
	w := newCloud(t, "a", "b", "c")
	a, b := w.nodes[0], w.nodes[1]
	compute := []*v1alpha1.StorageNode{w.addComputeNode("x"), w.addComputeNode("y"), w.addComputeNode("z")}
	w.awaitComputeNodes(3, 3)

	// Two of three storing nodes are an outage, however many compute nodes are present.
	setPodReady(t, agentPod(a), false)
	setPodReady(t, agentPod(b), false)
	awaitReady(t, a, false, "Away")
	awaitReady(t, b, false, "Away")
	patch(t, w.repository, "spec: {rebalance: {lostAfter: 1s}}")
	awaitFault(t, a, "Outage", "nothing is rebuilt")

	// A compute node is given up even then.
	for _, node := range compute {
		setPodReady(t, agentPod(node), false)
		awaitReady(t, node, false, "Lost", "no copies")
	}
	w.awaitComputeNodes(3, 0)
	w.awaitPlaced("a", "b", "c")
}

func TestClaimOutlivesItsComputeNodeAndInlineVolumesDoNot(t *testing.T) {
	t.Parallel()
	w := newCloud(t, "a")
	node, inline, claimed := w.addComputeNode("spot"), w.importedImage("inline"), w.importedImage("claimed")
	setStatus(t, node, func() {
		node.Status.Volumes = []v1alpha1.NodeVolume{
			{ID: "inline", Image: w.name + "/inline"}, {ID: csiplugin.ClaimID("spot", "disk"), Image: w.name + "/claimed"},
		}
	})
	w.inlinePod(node, inline)
	awaitCondition(t, node, v1alpha1.ConditionProtected, true, "HoldsClaims")
	w.awaitComputeNodes(1, 1)
	remove(t, inline)
	remove(t, claimed)
	awaitReady(t, inline, false, "InUse", node.Name)

	remove(t, nodeOf(node))
	awaitGone(t, inline)
	awaitFault(t, node, "NodeNotFound", "delete this StorageNode")
	awaitReady(t, claimed, false, "InUse", node.Name)
	remove(t, node)
	awaitGone(t, claimed)
}

func TestResetWaitsForNoComputeNodeThatIsAway(t *testing.T) {
	t.Parallel()
	w := newCloud(t, "a")
	a, spot, diskImage := w.nodes[0], w.addComputeNode("spot"), w.importedImage("debian")
	w.awaitComputeNodes(1, 1)
	patch(t, diskImage, "spec: {reset: {caches: 1}}")
	setStatus(t, a, func() { a.Status.Resets = []v1alpha1.NodeReset{{ImageUID: diskImage.UID, Reset: diskImage.Spec.Reset}} })
	settle()
	ok(t, refresh(t, diskImage))
	equal(t, "resets while the compute node serves", diskImage.Status.Reset.Caches, 0)
	setPodReady(t, agentPod(spot), false)
	await(t, diskImage, "the reset", func() bool { return diskImage.Status.Reset.Caches == 1 })
}

func TestDrainedClaimsGoToStoringNodesFirst(t *testing.T) {
	t.Parallel()
	w := newCloud(t, "a", "b")
	for i := range maxTargets + 1 {
		awaitReady(t, w.addComputeNode(strconv.Itoa(i)), true, "Serving", "stores nothing")
	}
	awaitReady(t, w.nodes[1], true, "Serving")
	var all v1alpha1.StorageNodeList
	ok(t, cluster.admin.List(t.Context(), &all))
	members := slices.DeleteFunc(all.Items, func(n v1alpha1.StorageNode) bool { return !strings.HasPrefix(n.Name, w.name) })
	for volume := range 20 {
		targets := moveTargets(members, w.nodes[0].Name, strconv.Itoa(volume))
		if len(targets) != maxTargets || targets[0].Name != w.nodes[1].Name {
			t.Errorf("volume %d has %d targets, and goes to %s first", volume, len(targets), targets[0].Name)
		}
	}
}

func hasStartupTaint(node *corev1.Node) bool {
	return slices.ContainsFunc(node.Spec.Taints, isStartupTaint)
}
