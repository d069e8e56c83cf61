package controllers

import (
	"context"
	"slices"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/internal/csi/attributes"
	"github.com/paceline-io/paceline/internal/kube"
)

// +kubebuilder:rbac:groups="",resources=pods,verbs=list;delete

// replaceBrokenPods deletes the pods whose mounts ended with their node's mounter, so that their controllers make new
// ones. No container can be given a new mount, not even by a restart. It is no eviction, since a budget would only keep
// pods that cannot work. An agent's word reaches only its own node's pods with volumes that could be Paceline's.
func (p *nodeReconciliation) replaceBrokenPods(ctx context.Context) error {
	broken := p.object.Status.BrokenPods
	if len(broken) == 0 {
		return nil
	}
	var pods corev1.PodList
	if err := p.live.List(ctx, &pods, client.MatchingFields{"spec.nodeName": p.object.Name}); err != nil {
		return err
	}
	for i := range pods.Items {
		pod := &pods.Items[i]
		if !slices.Contains(broken, pod.UID) || pod.DeletionTimestamp != nil || !slices.ContainsFunc(pod.Spec.Volumes, mayBeOurs) {
			continue
		}
		if err := client.IgnoreNotFound(p.client.Delete(ctx, pod, client.Preconditions{UID: &pod.UID})); err != nil {
			p.wakeIn(retryDelay) // one pod that admission protects must not hold up the others, or the node
			p.events.Eventf(pod, nil, corev1.EventTypeWarning, "MountLost", "Keep", "The pod's Paceline volume no longer works, and the pod cannot be deleted: %s", kube.Line(err.Error(), maxMessage/2))
			continue
		}
		p.events.Eventf(pod, nil, corev1.EventTypeWarning, "MountLost", "Delete",
			"The mounter of node %s ended, so the pod's Paceline volume no longer works. The pod is deleted; a claim keeps what was written to it", p.object.Name)
	}
	return nil
}

func mayBeOurs(v corev1.Volume) bool {
	return v.CSI != nil && v.CSI.Driver == attributes.Driver || v.PersistentVolumeClaim != nil || v.Ephemeral != nil
}
