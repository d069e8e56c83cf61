package controllers

import (
	"maps"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/csi/csiplugin"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
)

var bothMarks = map[string]string{
	kube.ScaleDownDisabled: "true", kube.DoNotDisrupt: "true", kube.MarksAnnotation: kube.ScaleDownDisabled + "," + kube.DoNotDisrupt,
}

func awaitAnnotations(t *testing.T, storageNode *v1alpha1.StorageNode, want map[string]string) {
	t.Helper()
	node := nodeOf(storageNode)
	await(t, node, "the marks", func() bool { return maps.Equal(node.Annotations, want) })
}

func TestNodeIsMarkedUntilItIsSafeToRemove(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a", "b")
	a, b := w.nodes[0], w.nodes[1]
	awaitAnnotations(t, b, bothMarks)
	awaitCondition(t, b, v1alpha1.ConditionProtected, true, "HoldsChunks")

	patch(t, b, "spec: {drain: true}")
	w.awaitPlaced("a")
	w.catchUp()
	setStatus(t, b, func() {
		b.Status.Used, b.Status.Volumes = kube.Bytes(0), []v1alpha1.NodeVolume{{ID: csiplugin.MovableClaimID("b", "disk"), Published: true}}
	})
	awaitCondition(t, b, v1alpha1.ConditionProtected, true, "HoldsClaims")
	awaitAnnotations(t, b, bothMarks)

	// The claim has moved, and an inline volume ends with its pod anyway.
	setStatus(t, b, func() {
		b.Status.Volumes = []v1alpha1.NodeVolume{{ID: csiplugin.MovableClaimID("b", "disk"), Home: a.Name}, {ID: "inline"}}
	})
	awaitAnnotations(t, b, nil)

	// A mark of somebody else's outlasts the operator's.
	patch(t, nodeOf(b), "metadata: {annotations: {%s: 'true'}}", kube.DoNotDisrupt)
	setStatus(t, b, func() { b.Status.Used = kube.Bytes(1 << 20) })
	awaitAnnotations(t, b, map[string]string{kube.DoNotDisrupt: "true", kube.ScaleDownDisabled: "true", kube.MarksAnnotation: kube.ScaleDownDisabled})
	remove(t, b)
	awaitAnnotations(t, b, map[string]string{kube.DoNotDisrupt: "true"})

	patch(t, nodeOf(a), "metadata: {annotations: {%s: 'false', %s: null}}", kube.ScaleDownDisabled, kube.DoNotDisrupt)
	awaitCondition(t, a, v1alpha1.ConditionProtected, false, "Overridden", kube.ScaleDownDisabled)
	awaitAnnotations(t, a, map[string]string{kube.ScaleDownDisabled: "false", kube.DoNotDisrupt: "true", kube.MarksAnnotation: kube.DoNotDisrupt})
}

func TestMarksGoOnceTheBucketHasHadEverythingForAWhile(t *testing.T) {
	for name, c := range map[string]struct {
		inBucket     metav1.ConditionStatus
		since        time.Duration
		marked, want bool
	}{
		"an image is pending":          {metav1.ConditionFalse, time.Hour, false, true},
		"an image has just arrived":    {metav1.ConditionTrue, time.Minute, true, true},
		"the node has joined since":    {metav1.ConditionTrue, time.Minute, false, false},
		"no image has come for a time": {metav1.ConditionTrue, unmarkDelay + time.Minute, true, false},
	} {
		repository := &v1alpha1.ImageRepository{Spec: v1alpha1.ImageRepositorySpec{ObjectStore: &v1alpha1.ObjectStore{}}}
		repository.Status.ObjectStore = &v1alpha1.ObjectStoreStatus{ID: objectStoreID(repository)}
		repository.Status.Conditions = []metav1.Condition{
			{Type: v1alpha1.ConditionInObjectStore, Status: c.inBucket, LastTransitionTime: metav1.NewTime(time.Now().Add(-c.since))},
		}
		node := &v1alpha1.StorageNode{}
		if node.Status.Used = kube.Bytes(gibibyte); c.marked {
			node.Status.Conditions = []metav1.Condition{{Type: v1alpha1.ConditionProtected, Reason: holdsChunks}}
		}
		p := &nodeReconciliation{reconciliation: newReconciliation(nil, node), repository: repository, placement: &knownPlacement{}}
		equal(t, name, p.whyKept() != nil, c.want)
		equal(t, name+": the node is looked at again", p.wakeAfter > 0, c.want && c.marked)

		repository.Status.ObjectStore.Error = "NoSuchBucket"
		equal(t, name+", and the bucket fails", p.whyKept() != nil, true)
		repository.Status.ObjectStore.Error, repository.Spec.ObjectStore.URL = "", "s3://another"
		equal(t, name+", and the bucket is another", p.whyKept() != nil, true)
	}
}

// launchNode adds a node as an autoscaler would, with a repository's label and the startup taint.
func (w *world) launchNode(name, repository string) (*corev1.Node, *v1alpha1.StorageNode) {
	node := &corev1.Node{ObjectMeta: named("", w.name+"-"+name)}
	node.Labels = map[string]string{w.name: "yes", kube.RepositoryLabel: repository}
	node.Spec.Taints = []corev1.Taint{{Key: kube.StartupTaint, Effect: corev1.TaintEffectNoSchedule}, {Key: "gpu", Effect: corev1.TaintEffectNoSchedule}}
	ok(w.T, cluster.admin.Create(w.Context(), node, client.FieldOwner("kubelet")))
	settle()
	storageNode := create(w.T, &v1alpha1.StorageNode{ObjectMeta: named("", node.Name)})
	setPodReady(w.T, create(w.T, agentPod(storageNode)), true)
	setStatus(w.T, storageNode, func() {
		storageNode.Status.AgentStatus = kube.AgentStatus(pool.Report{StoreID: name, DiskBytes: gibibyte})
		storageNode.Status.Address, storageNode.Status.CertificateRequest = node.Name+".invalid:7420", newRequest(w.T)
	})
	return node, storageNode
}

func TestNodeKeepsItsLabelAndLosesItsStartupTaint(t *testing.T) {
	t.Parallel()
	w := newCloud(t, "a")
	node, storageNode := w.launchNode("new", w.name)
	expect := func(when string, node *corev1.Node, label string, tainted bool) {
		t.Helper()
		ok(t, refresh(t, node))
		equal(t, "the label "+when, node.Labels[kube.RepositoryLabel], label)
		equal(t, "the startup taint "+when, hasStartupTaint(node), tainted)
	}
	serve := func(n *v1alpha1.StorageNode) {
		setStatus(t, n, func() { n.Status.PoolID, n.Status.Epoch = w.repository.Status.PoolID, w.repository.Status.Epoch })
		awaitReady(t, n, true, "Serving")
	}
	awaitReady(t, storageNode, false, "Joining")
	expect("while the agent joins", node, w.name, true)
	serve(storageNode)
	expect("once it serves", node, w.name, false)
	equal(t, "the last taint", node.Spec.Taints[0].Key, "gpu")
	setPodReady(t, agentPod(storageNode), false)
	awaitReady(t, storageNode, false, "Away")
	expect("while it is away", node, w.name, false)

	astray, astrayStorage := w.launchNode("astray", "another")
	serve(astrayStorage)
	awaitCondition(t, astrayStorage, v1alpha1.ConditionConflict, true, "WrongLabel", "another")
	expect("of a node with another repository's label", astray, "another", true)
}

func TestLabelOfTheFirstReleaseIsTheOperators(t *testing.T) {
	t.Parallel()
	w := emptyWorld(t)
	node := &corev1.Node{ObjectMeta: named("", w.name)}
	node.Labels = map[string]string{kube.RepositoryLabel: w.name}
	ok(t, cluster.admin.Create(t.Context(), node, client.FieldOwner("paceline")))
	await(t, node, "the label to go", func() bool { return node.Labels[kube.RepositoryLabel] == "" })
}
