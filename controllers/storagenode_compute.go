package controllers

import (
	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/csi/csiplugin"
)

// nodeNotFound is the reason of a StorageNode that has outlived its Node, and that the pool does not wait for.
const nodeNotFound = "NodeNotFound"

func isCompute(node *v1alpha1.StorageNode) bool { return node.Status.Role == v1alpha1.RoleCompute }

// removed reports whether a compute node's Node has been deleted.
func removed(node *v1alpha1.StorageNode) bool {
	return isCompute(node) && condition(node, v1alpha1.ConditionReady).Reason == nodeNotFound
}

// vanished reports whether a volume has gone with its pod, although its node's last report has it.
func vanished(node *v1alpha1.StorageNode, volume v1alpha1.NodeVolume) bool {
	_, isClaim := csiplugin.StoreOf(volume.ID)
	return !isClaim && removed(node)
}
