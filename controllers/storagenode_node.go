package controllers

import (
	"bytes"
	"context"
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
)

// The operator tells the scheduler and the autoscalers of a node through its Node: with the repository's label, by removing
// the startup taint, and with the marks that forbid its removal.

const (
	// nodeManager is the field manager of the operator's changes to Nodes. The first release had it from its program's name.
	nodeManager = "paceline"
	// unmarkDelay is how long the bucket must have had every image before the marks go. While new images keep coming, the
	// marks thus stay, and are not set and removed on every node for each.
	unmarkDelay = 10 * time.Minute

	holdsChunks = "HoldsChunks"
)

var repositoryField = []byte(`"f:` + kube.RepositoryLabel + `"`)

// trimNode keeps a Node's metadata and taints. Of its field managers it keeps those that provide the repository's label.
func trimNode(object any) (any, error) {
	node, ok := object.(*corev1.Node)
	if !ok {
		return object, nil
	}
	kept := &corev1.Node{ObjectMeta: node.ObjectMeta, Spec: corev1.NodeSpec{Taints: node.Spec.Taints}}
	kept.ManagedFields = nil
	for _, entry := range node.ManagedFields {
		if providesLabel(entry) {
			kept.ManagedFields = append(kept.ManagedFields, entry)
		}
	}
	return kept, nil
}

func providesLabel(entry metav1.ManagedFieldsEntry) bool {
	return entry.Manager != nodeManager && entry.FieldsV1 != nil && bytes.Contains(entry.FieldsV1.GetRawBytes(), repositoryField)
}

// providedLabel returns the repository's label if the Node came with it, or somebody else has set it. It is then theirs.
func providedLabel(node *corev1.Node) string {
	if node == nil || !slices.ContainsFunc(node.ManagedFields, providesLabel) {
		return ""
	}
	return node.Labels[kube.RepositoryLabel]
}

func isStartupTaint(taint corev1.Taint) bool { return taint.Key == kube.StartupTaint }

// nodeView is the part of a Node that its StorageNode's reconcile depends on.
type nodeView struct {
	Labels   map[string]string
	Marks    [3]string
	Starting bool
}

func viewOfNode(node *corev1.Node) nodeView {
	marks := [3]string{node.Annotations[kube.ScaleDownDisabled], node.Annotations[kube.DoNotDisrupt], node.Annotations[kube.MarksAnnotation]}
	return nodeView{node.Labels, marks, slices.ContainsFunc(node.Spec.Taints, isStartupTaint)}
}

// updateNode lets pods be scheduled to the node once its agent can serve them, and keeps autoscalers from removing it while
// that would lose data. A label keeps pod templates the same as nodes come and go, and costs the scheduler nothing.
//
// A kubelet that restarts fails the pods whose affinity its node no longer meets, so an agent's fault does not take
// the label from under them. Leaving does, or new pods would keep the node from ever going.
func (p *nodeReconciliation) updateNode(ctx context.Context) error {
	if p.node == nil {
		p.unset(v1alpha1.ConditionProtected)
		return nil
	}
	node, repository := p.node.DeepCopy(), p.object.Status.Repository
	inUse := len(p.object.Status.Volumes) > 0 && node.Labels[kube.RepositoryLabel] == repository
	if p.leaving || inOtherPool(p.object, p.repository) || !working(p.object) && !inUse {
		repository = ""
	}
	setLabel(node, repository)
	if repository != "" && working(p.object) && node.Labels[kube.RepositoryLabel] == repository {
		node.Spec.Taints = slices.DeleteFunc(node.Spec.Taints, isStartupTaint)
	}
	if p.object.Status.StoreID != "" || p.object.Status.BarringTaint != "" { // until the agent reports, the marks stay as they are
		p.mark(node)
	}
	return p.saveNode(ctx, p.node, node)
}

// releaseNode is for a Node that has no StorageNode.
func (o *operator) releaseNode(ctx context.Context, before *corev1.Node) error {
	if before == nil {
		return nil
	}
	node := before.DeepCopy()
	setLabel(node, "")
	kube.MarkNode(node, false)
	return o.saveNode(ctx, before, node)
}

func setLabel(node *corev1.Node, repository string) {
	switch {
	case providedLabel(node) != "":
	case repository == "":
		delete(node.Labels, kube.RepositoryLabel)
	default:
		metav1.SetMetaDataLabel(&node.ObjectMeta, kube.RepositoryLabel, repository)
	}
}

// saveNode fails if the Node has changed since it was read, since a patch replaces all taints, and a mark may have become
// somebody else's.
func (o *operator) saveNode(ctx context.Context, before, after *corev1.Node) error {
	if equality.Semantic.DeepEqual(before, after) {
		return nil
	}
	patch := client.MergeFromWithOptions(before, client.MergeFromWithOptimisticLock{})
	return client.IgnoreNotFound(o.client.Patch(ctx, after, patch, client.FieldOwner(nodeManager)))
}

func (p *nodeReconciliation) mark(node *corev1.Node) {
	cause := p.whyKept()
	switch overridden := kube.MarkNode(node, cause != nil); {
	case cause == nil:
		p.unset(v1alpha1.ConditionProtected)
	case len(overridden) > 0:
		p.set(v1alpha1.ConditionProtected, false, faulty.because("Overridden", "%s, and somebody has set %s to another value than true", cause.message, strings.Join(overridden, " and ")))
	default:
		p.set(v1alpha1.ConditionProtected, true, cause)
	}
}

// whyKept says what would be lost with the node, or returns nil.
func (p *nodeReconciliation) whyKept() *outcome {
	if holdsClaim(p.object) {
		return fine.because("HoldsClaims", "The node has what a claim wrote")
	}
	if p.repository == nil || bytesOf(p.object.Status.Used) == 0 || !p.neededBy(p.repository, p.placement) {
		return nil
	}
	since := condition(p.repository, v1alpha1.ConditionInObjectStore).LastTransitionTime
	if objectStoreFails(p.repository) {
		return fine.because(holdsChunks, "The node has chunks, and the bucket fails")
	}
	if inBucket(p.repository) && (p.previous(v1alpha1.ConditionProtected).Reason != holdsChunks || p.reached(since.Add(unmarkDelay))) {
		return nil
	}
	return fine.because(holdsChunks, "The node has chunks that no bucket has, or that one has only just got")
}

// inBucket reports whether a repository could do without all its nodes' copies. Its status may still be about an earlier bucket.
func inBucket(repository *v1alpha1.ImageRepository) bool {
	status := repository.Status.ObjectStore
	return status != nil && status.ID == objectStoreID(repository) && holds(repository, v1alpha1.ConditionInObjectStore)
}
