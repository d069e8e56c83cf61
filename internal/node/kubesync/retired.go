package kubesync

import (
	"context"
	"fmt"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/placement"
)

// A retired node has left its pool's placement, has no volume, and has a taint that would have kept its agent's pod away
// if that did not tolerate them all. Its agent reports nothing but the taint, so no operator can place chunks on it.

// retirementInterval is how often the agent of a retired node looks whether the taint has gone.
const retirementInterval = 5 * time.Second

// awaitReturn returns once the node is not retired, or ctx has ended. It calls checked after each attempt to tell.
func (l *Link) awaitReturn(ctx context.Context, checked func()) {
	var logged string
	for next := time.Duration(0); wake.Sleep(ctx, next); {
		taint, err := l.reportRetirement(ctx)
		checked()
		switch {
		case err != nil:
			if ctx.Err() == nil && err.Error() != logged {
				l.log.Warn("Cannot tell whether the node may return to its repository; the agent keeps trying", "error", err)
			}
			logged, next = err.Error(), writePause
		case taint == "":
			return
		default:
			if taint != logged {
				l.log.Info("The node has left its repository, and does not return while it has a taint", "taint", taint)
			}
			logged, next = taint, retirementInterval
		}
	}
}

// reportRetirement returns the taint for which the node is retired, or "". It writes that to the StorageNode, if there is one.
func (l *Link) reportRetirement(ctx context.Context) (string, error) {
	poolID := l.config.Engine.State().Layout.PoolID
	needed := func(v pool.Volume) bool { return v.Home == "" || v.Published || v.Moving != "" } // any other holds no data, and expires
	if l.config.Pod == "" || poolID == "" || slices.ContainsFunc(l.config.Engine.Report().Volumes, needed) {
		return "", nil
	}
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	var node corev1.Node
	err := l.api.core.Get().Resource("nodes").Name(l.config.Node).Do(ctx).Into(&node)
	if err != nil || len(node.Spec.Taints) == 0 {
		return "", client.IgnoreNotFound(err)
	}
	pod, err := l.ownPod(ctx)
	if err != nil {
		return "", err
	}
	taint := kube.BarringTaint(&node, pod)
	if taint == nil {
		return "", nil
	}
	var own v1alpha1.StorageNodeList // an agent may list them, and not get one
	err = l.api.paceline.Get().Resource(storageNodes).Param("fieldSelector", "metadata.name="+l.config.Node).Do(ctx).Into(&own)
	if err != nil {
		return "", fmt.Errorf("looking up the StorageNode: %w", err)
	}
	exists := len(own.Items) > 0
	if exists && !lostBefore(&own.Items[0], pod) {
		return "", nil
	}
	left, err := l.hasLeft(ctx, poolID)
	if err != nil || !left {
		return "", err
	}
	if exists && own.Items[0].Status.BarringTaint != taint.ToString() {
		_, err = l.writeStatus(ctx, v1alpha1.AgentStatus{BarringTaint: taint.ToString()})
	}
	return taint.ToString(), err
}

// lostBefore reports whether the node was given up, and the pod is not one that has only come back from an outage.
func lostBefore(node *v1alpha1.StorageNode, pod *corev1.Pod) bool {
	status := &node.Status
	return status.BarringTaint != "" || status.Lost && !pod.CreationTimestamp.Before(status.AwaySince)
}

// hasLeft reports whether the pool has a placement without the node. A pool that has none needs its agents to restore it.
func (l *Link) hasLeft(ctx context.Context, poolID string) (bool, error) {
	var configMaps corev1.ConfigMapList
	err := l.api.core.Get().Namespace(l.config.Namespace).Resource("configmaps").Param("labelSelector", kube.RepositoryLabel).Do(ctx).Into(&configMaps)
	if err != nil {
		return false, fmt.Errorf("looking up the placement: %w", err)
	}
	known := l.config.Engine.State().Layout.Epoch
	return slices.ContainsFunc(configMaps.Items, func(configMap corev1.ConfigMap) bool {
		current, unreadable := kube.ReadPlacement(&configMap)
		layout := current.Layout
		return unreadable == nil && layout.PoolID == poolID && layout.Table != nil && layout.Epoch >= known &&
			!slices.ContainsFunc(layout.Table.Nodes(), func(n placement.Node) bool { return n.Name == l.config.Node })
	}), nil
}
