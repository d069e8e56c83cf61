package controllers

import (
	"cmp"
	"context"
	"slices"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/csi/csiplugin"
)

// A compute node runs instances and has no copies, so the pool loses nothing with it but the claims whose home it is.

const (
	// computeLostAfter is the longest that a compute node without claims stays among its peers while it is away.
	computeLostAfter = time.Minute
	// nodeNotFound is the reason of a StorageNode that has outlived its Node, and that the pool does not wait for.
	nodeNotFound = "NodeNotFound"
)

// storageSelector returns the selector of the nodes that are to keep copies. An absent one selects everything.
func storageSelector(repository *v1alpha1.ImageRepository) (labels.Selector, error) {
	return metav1.LabelSelectorAsSelector(cmp.Or(repository.Spec.StorageNodeSelector, &metav1.LabelSelector{}))
}

func isCompute(node *v1alpha1.StorageNode) bool { return node.Status.Role == v1alpha1.RoleCompute }

// assignRole makes a member a compute node only once it has handed over its copies.
func (p *nodeReconciliation) assignRole(context.Context) error {
	status := &p.object.Status
	if p.repository == nil {
		status.Role = ""
		return nil
	}
	p.storesNothing = isCompute(p.before) // which stands without a Node, and while the selector does not parse
	if selector, err := storageSelector(p.repository); err == nil && p.node != nil {
		p.storesNothing = !selector.Matches(labels.Set(p.node.Labels))
	}
	empty := p.placement.placed[p.object.Name] == 0 && bytesOf(status.Used) == 0
	joining := status.Repository != p.before.Status.Repository
	if p.storesNothing && empty && (joining || !p.neededBy(p.repository, p.placement)) {
		status.Role = v1alpha1.RoleCompute
	} else {
		status.Role = v1alpha1.RoleStorage
	}
	return nil
}

// holdsClaim reports whether a node is the home of a claim's volume, or may become one at any moment.
func holdsClaim(node *v1alpha1.StorageNode) bool {
	return slices.ContainsFunc(node.Status.Volumes, func(v v1alpha1.NodeVolume) bool {
		_, isClaim := csiplugin.StoreOf(v.ID)
		return isClaim && mayBeHome(v)
	})
}

func mayBeHome(v v1alpha1.NodeVolume) bool { return v.Home == "" || v.Published || v.Moving != "" }

// +kubebuilder:rbac:groups=paceline.io,resources=storagenodes,verbs=delete

// forgetNode deletes the StorageNode of a compute node whose Node is gone. The garbage collector does the same, but only for
// one that its agent has created.
func (o *operator) forgetNode(ctx context.Context, node *v1alpha1.StorageNode) error {
	err := o.client.Delete(ctx, node, client.Preconditions{UID: &node.UID, ResourceVersion: &node.ResourceVersion})
	if apierrors.IsConflict(err) { // the change that was in the way brings another reconcile
		return nil
	}
	return client.IgnoreNotFound(err)
}

// removed reports whether a compute node's Node has been deleted.
func removed(node *v1alpha1.StorageNode) bool {
	return isCompute(node) && condition(node, v1alpha1.ConditionReady).Reason == nodeNotFound
}

// vanished reports whether a volume has gone with its pod, although its node's last report has it.
func vanished(node *v1alpha1.StorageNode, volume v1alpha1.NodeVolume) bool {
	_, isClaim := csiplugin.StoreOf(volume.ID)
	return !isClaim && removed(node)
}

// storingFirst orders nodes for a choice that a compute node should get only if no other can.
func storingFirst(a, b *v1alpha1.StorageNode) int {
	switch {
	case isCompute(a) == isCompute(b):
		return 0
	case isCompute(b):
		return -1
	}
	return 1
}

// awaitingAll is the value of the index byIdentity for the images of a repository that wait to hear from every node.
func awaitingAll(repository string) string { return "awaiting/" + repository }

func identitiesOf(diskImage *v1alpha1.DiskImage) []string {
	identities := []string{string(diskImage.UID), diskImage.Status.Digest}
	if diskImage.DeletionTimestamp != nil || diskImage.Spec.Reset != diskImage.Status.Reset {
		identities = append(identities, awaitingAll(diskImage.Spec.Repository))
	}
	return identities
}

func (p *repositoryReconciliation) countComputeNodes(context.Context) error {
	var counts v1alpha1.ComputeNodes
	for _, member := range p.members {
		if isCompute(member) {
			if counts.Total++; working(member) {
				counts.Serving++
			}
		}
	}
	p.object.Status.ComputeNodes = counts
	return nil
}
