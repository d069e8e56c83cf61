package controllers

import (
	"crypto/x509"
	"encoding/pem"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/internal/pool"
)

func nodeOf(storageNode *v1alpha1.StorageNode) *corev1.Node {
	return &corev1.Node{ObjectMeta: named("", storageNode.Name)}
}

func awaitLabel(t *testing.T, storageNode *v1alpha1.StorageNode, repository string) {
	t.Helper()
	node := nodeOf(storageNode)
	await(t, node, "the label "+repository, func() bool { return node.Labels[kube.RepositoryLabel] == repository })
}

func TestPlacementFollowsNodes(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a", "b")
	a, b, status := w.nodes[0], w.nodes[1], &w.repository.Status
	first := w.awaitPlaced("a", "b").Layout
	equal(t, "pool and copies", []any{status.PoolID, first.Copies}, []any{first.PoolID, 2})
	awaitReady(t, a, true, "Serving")
	awaitLabel(t, a, w.name)

	c := w.addNode("c", 2*gibibyte)
	second := w.awaitPlaced("a", "b", "c").Layout
	equal(t, "epoch", second.Epoch, first.Epoch+1)
	equal(t, "previous table", second.Previous.Nodes(), first.Table.Nodes())
	equal(t, "capacity, use and progress", []string{status.Capacity.String(), status.Used.String(), status.Progress}, []string{"4Gi", "3Mi", "0/3"})
	equal(t, "share", status.Nodes[2], v1alpha1.NodeShare{Name: c.Name, Capacity: *kube.Bytes(2 * gibibyte), Share: "50.00%"})
	awaitCondition(t, a, v1alpha1.ConditionEpochReached, false, "Rebalancing")
	awaitReady(t, c, false, "Joining")
	awaitLabel(t, c, "")

	patch(t, a, "spec: {capacity: 5Gi}")
	await(t, w.repository, "the override", func() bool { return status.Capacity.String() == "8Gi" })
	setStatus(t, b, func() { b.Status.Capacity = kube.Bytes(3 * gibibyte) })
	await(t, w.repository, "the larger disk", func() bool { return status.Capacity.String() == "10Gi" })

	patch(t, b, "spec: {drain: true}")
	w.awaitPlaced("a", "c")
	awaitReady(t, b, true, "Draining")
	w.catchUp()
	awaitCondition(t, b, v1alpha1.ConditionSafeToRemove, false, "HoldsCopies")
	setStatus(t, b, func() { b.Status.Used = kube.Bytes(0) })
	awaitReady(t, b, true, "Drained")
	awaitCondition(t, b, v1alpha1.ConditionSafeToRemove, true, "SafeToRemove")
	awaitCondition(t, a, v1alpha1.ConditionEpochReached, true, "AllCopiesPlaced")

	awaitLabel(t, c, w.name)
	remove(t, c)
	last := w.awaitPlaced("a").Layout
	awaitLabel(t, c, "")
	awaitReady(t, w.repository, true, "Placed", "too few for 2 copies")

	patch(t, a, "spec: {drain: true}")
	awaitReady(t, a, true, "Draining")
	settle()
	equal(t, "epoch after draining the last node", w.awaitPlaced("a").Layout.Epoch, last.Epoch)
}

func TestRepositoryWithoutNodes(t *testing.T) {
	t.Parallel()
	w := emptyWorld(t)
	diskImage := w.addImage("early", "http://images.invalid/disk.raw")
	awaitFault(t, diskImage, "RepositoryNotFound", w.name)

	w.repository = w.addRepository(w.name)
	awaitFault(t, w.repository, "NoNodes", "matches no Node")
	awaitFault(t, diskImage, "RepositoryHasNoNodes", "matches no Node")
	patch(t, create(t, &corev1.Node{ObjectMeta: named("", w.name)}), "metadata: {labels: {%s: 'yes'}}", w.name)
	awaitFault(t, w.repository, "NoNodes", "DaemonSet")

	patch(t, w.repository, "spec: {nodeSelector: {matchExpressions: [{key: a, operator: Near}]}}")
	awaitFault(t, w.repository, "InvalidSelector", "Near")
}

func TestNodeBelongsToOneRepository(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a", "b")
	b := w.nodes[1]
	awaitReady(t, b, true, "Serving")
	certificate := b.Status.Certificate

	rival := w.addRepository("a" + w.name) // first by name
	patch(t, nodeOf(b), "metadata: {labels: {%s: 'yes'}}", rival.Name)
	awaitCondition(t, b, v1alpha1.ConditionConflict, true, "SelectedByMany", rival.Name)
	awaitCondition(t, rival, v1alpha1.ConditionConflict, true, "NodesTaken", b.Name)
	awaitFault(t, rival, "NoNodes", "another repository")

	// It leaves the table at once, and the repository only when its data is elsewhere.
	patch(t, nodeOf(b), "metadata: {labels: {%s: null}}", w.name)
	w.awaitPlaced("a")
	awaitLabel(t, b, "")
	settle()
	awaitReady(t, b, false, "Leaving")
	equal(t, "membership", []string{b.Status.Repository, b.Status.Certificate}, []string{w.name, certificate})

	w.catchUp()
	setStatus(t, b, func() { b.Status.Used = kube.Bytes(0) })
	await(t, b, "the rival's certificate", func() bool {
		return b.Status.Repository == rival.Name && b.Status.Certificate != "" && b.Status.Certificate != certificate
	})
	w.takeUp(rival, b)
	await(t, rival, "the end of the conflict", func() bool { return !holds(rival, v1alpha1.ConditionConflict) && len(rival.Status.Nodes) == 1 })
}

func TestLayoutIsNeverMadeAgain(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a")
	configMap := w.configMap()
	ok(t, refresh(t, configMap))
	backup := configMap.DeepCopy()

	const newer = `{"format": 2, "table": 7}`
	patch(t, configMap, "data: {layout: '%s'}", newer)
	w.addNode("b", gibibyte)
	awaitFault(t, w.repository, "LayoutUnreadable", "format 2")
	settle()
	ok(t, refresh(t, configMap))
	equal(t, "layout", configMap.Data[kube.LayoutKey], newer)

	remove(t, configMap)
	awaitReady(t, w.repository, false, "RecoveringLayout", w.nodes[0].Name)
	setPodReady(t, agentPod(w.nodes[0]), false)
	awaitCondition(t, w.repository, v1alpha1.ConditionStalled, true, "LayoutLost")
	if err := refresh(t, configMap); !apierrors.IsNotFound(err) {
		t.Errorf("the ConfigMap was made again: %v", err)
	}

	backup.ResourceVersion = ""
	create(t, backup)
	setPodReady(t, agentPod(w.nodes[0]), true)
	placed := w.awaitPlaced("a", "b").Layout
	awaitReady(t, w.repository, true, "Placed")
	equal(t, "stalled", holds(w.repository, v1alpha1.ConditionStalled), false)

	// A repository that is made again finds its pool.
	remove(t, w.repository)
	awaitReady(t, w.nodes[0], false, "NotSelected")
	w.repository = w.addRepository(w.name)
	awaitReady(t, w.repository, true, "Placed")
	equal(t, "pool and epoch", []any{w.repository.Status.PoolID, uint64(w.repository.Status.Epoch)}, []any{placed.PoolID, placed.Epoch})
}

// certified checks a certificate against an authority's, and returns it with its holder.
func certified(t *testing.T, authority, certificate []byte) (*x509.Certificate, pki.Identity) {
	t.Helper()
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(authority)
	block, _ := pem.Decode(certificate)
	leaf, err := x509.ParseCertificate(block.Bytes)
	ok(t, err)
	_, err = leaf.Verify(x509.VerifyOptions{Roots: roots, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}})
	ok(t, err)
	holder, err := pki.IdentityOf(leaf)
	ok(t, err)
	return leaf, holder
}

func TestCertificates(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a")
	node := w.nodes[0]
	agent := pki.Identity{Role: pki.Agent, Name: node.Name}
	expectAnother := func(why string) {
		t.Helper()
		old := node.Status.Certificate
		await(t, node, "a new certificate "+why, func() bool { return node.Status.Certificate != old })
		_, holder := certified(t, w.awaitPlaced("a").Authority, []byte(node.Status.Certificate))
		equal(t, "holder", holder, agent)
	}

	setStatus(t, node, func() { node.Status.CertificateRequest = newRequest(t) })
	expectAnother("for a new key")

	authority, _, err := (&operator{Options: Options{Namespace: system}}).findAuthority(t.Context(), cluster.admin, w.name)
	ok(t, err)
	brief, err := authority.Sign([]byte(node.Status.CertificateRequest), agent, 4*time.Second)
	ok(t, err)
	setStatus(t, node, func() { node.Status.Certificate = string(brief) })
	expectAnother("at half-life")

	old := node.Status.Certificate
	remove(t, &corev1.Secret{ObjectMeta: named(system, kube.AuthorityName(w.name))})
	configMap := w.configMap()
	await(t, configMap, "a new authority", func() bool { return configMap.Data[kube.AuthorityKey] != string(authority.Certificate) })
	node.Status.Certificate = old
	expectAnother("from a new authority")

	setStatus(t, node, func() { node.Status.CertificateRequest = "please" })
	awaitFault(t, node, "InvalidCertificateRequest", "PEM")
}

func TestFailedAgentGetsNoPods(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a")
	node := w.nodes[0]
	awaitLabel(t, node, w.name)
	setStatus(t, node, func() { node.Status.Error = "the data folder holds data of another pool" })
	awaitFault(t, node, "AgentFailed", "another pool")
	awaitLabel(t, node, "")
	awaitReady(t, w.repository, false, "WaitingForAgents")
}

func TestNodeWithVolumesKeepsItsLabelAndItsRepository(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a", "b")
	b := w.nodes[1]
	awaitLabel(t, b, w.name)
	setStatus(t, b, func() { b.Status.Error, b.Status.Volumes = "the disk is full", []v1alpha1.NodeVolume{{ID: "volume"}} })
	awaitReady(t, b, false, "AgentFailed")
	settle()
	awaitLabel(t, b, w.name)
	w.awaitPlaced("a", "b")

	// The volumes of another pool are no reason to send pods there.
	setStatus(t, b, func() { b.Status.PoolID = "old" })
	awaitLabel(t, b, "")
	setStatus(t, b, func() { b.Status.PoolID, b.Status.Error = w.repository.Status.PoolID, "" })
	awaitLabel(t, b, w.name)

	patch(t, nodeOf(b), "metadata: {labels: {%s: null}}", w.name)
	w.awaitPlaced("a")
	w.catchUp()
	setStatus(t, b, func() { b.Status.Used = kube.Bytes(0) })
	awaitLabel(t, b, "")
	settle()
	awaitReady(t, b, false, "Leaving")

	// A forwarder keeps it only while a pod uses that.
	setStatus(t, b, func() { b.Status.Volumes = []v1alpha1.NodeVolume{{ID: "volume", Home: "a", Published: true}} })
	settle()
	awaitReady(t, b, false, "Leaving")
	setStatus(t, b, func() { b.Status.Volumes[0].Published = false })
	awaitReady(t, b, false, "NotSelected")
}

func TestNodeIsPlacedOnceItHasTakenUpThePool(t *testing.T) {
	t.Parallel()
	w := emptyWorld(t)
	a, b := w.addNode("a", gibibyte), w.addNode("b", gibibyte)
	setStatus(t, b, func() { b.Status.PoolID, b.Status.Error = "old", "the data folder holds data of pool old" })
	w.repository = w.addRepository(w.name)
	awaitReady(t, a, false, "Joining")
	settle()
	awaitFault(t, w.repository, "NoNodes", "cannot take up")

	w.takeUp(w.repository, a)
	w.awaitPlaced("a")
	w.catchUp()
	diskImage := w.importedImage("debian")
	patch(t, diskImage, "spec: {reset: {caches: 1}}")
	setStatus(t, a, func() { a.Status.Resets = []v1alpha1.NodeReset{{ImageUID: diskImage.UID, Reset: diskImage.Spec.Reset}} })
	await(t, diskImage, "a reset without the other pool's node", func() bool { return diskImage.Status.Reset.Caches == 1 })

	w.takeUp(w.repository, b)
	settle()
	w.awaitPlaced("a")
	setStatus(t, b, func() { b.Status.Error = "" })
	w.awaitPlaced("a", "b")
}

// That the default repository is made in an empty cluster is seen when the cluster starts.
func TestNoDefaultRepositoryBesideAnother(t *testing.T) {
	t.Parallel()
	w := emptyWorld(t)
	w.addRepository(w.name)
	o := &operator{Options: Options{DefaultRepository: true}, client: cluster.admin, live: cluster.admin}
	ok(t, o.ensureDefaultRepository(t.Context()))
	awaitGone(t, &v1alpha1.ImageRepository{ObjectMeta: named("", "default")})
}

func TestWritesAreSummedUp(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a", "b")
	for i, node := range w.nodes {
		writes := pool.Writes{Writes: 100, StalledWrites: int64(i + 1), DiskWrites: 25, Flushes: 2, WriteTime: time.Millisecond, FlushTime: time.Second}
		setStatus(t, node, func() { node.Status.Writes = kube.AgentStatus(pool.Report{Writes: writes}).Writes })
	}
	sum := &w.repository.Status.Writes
	await(t, w.repository, "the sum", func() bool { return sum.Stalled == 3 })
	equal(t, "summary", []string{sum.Saved, sum.MeanWrite.Duration.String(), sum.MeanFlush.Duration.String()}, []string{"75.0%", "10µs", "500ms"})
}
