package report

import (
	"cmp"
	"context"
	"fmt"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/kube/kubectl"
)

var bootNotes = map[v1alpha1.BootEnd]string{
	v1alpha1.EndedByReady:      "A boot lasts from the publishing of a pod's volume until the pod is Ready.",
	v1alpha1.EndedByGuestAgent: "A boot lasts from a guest's first read until its guest agent connects.",
	v1alpha1.EndedByQuiet:      "A boot lasts from a guest's first read until its last before a long quiet.",
	v1alpha1.EndedByTimeLimit:  "A boot lasts from a guest's first read. Some were still reading after five minutes, and are cut off there.",
	v1alpha1.EndedByMixed:      "The boots ended in different ways, so their times do not compare: see endedBy in the volumes of the StorageNodes.",
}

// OfFleet describes the present rollout of a MultiDeployment, with the figures of its status.
func OfFleet(ctx context.Context, cluster *kubectl.Cluster, name string) (Report, error) {
	var fleet v1alpha1.MultiDeployment
	key := client.ObjectKey{Namespace: cluster.Namespace, Name: name}
	if err := cluster.Get(ctx, key, &fleet); apierrors.IsNotFound(err) {
		return Report{}, fmt.Errorf("there is no MultiDeployment named %q in namespace %s", name, key.Namespace)
	} else if err != nil {
		return Report{}, kubectl.Explain(err)
	}
	status := fleet.Status
	if booted := meta.FindStatusCondition(status.Conditions, v1alpha1.ConditionBooted); booted == nil {
		return Report{}, fmt.Errorf("MultiDeployment %s has no pods that have booted", key)
	} else if !meta.IsStatusConditionTrue(status.Conditions, v1alpha1.ConditionBooted) || status.Boot == nil || status.Chunks == nil {
		return Report{}, fmt.Errorf("MultiDeployment %s has not booted yet: %s", key, booted.Message)
	}
	measured, err := bootsOf(ctx, cluster, status.Rollout.ID)
	if err != nil {
		return Report{}, err
	}

	if len(measured) == 0 {
		return Report{}, fmt.Errorf("the pods in which MultiDeployment %s booted are gone, as after a migration, and their boots with them", key)
	}

	r := Report{
		Title: "MultiDeployment " + key.String(),
		Runs:  []Run{{Name: "this rollout", Seconds: status.Boot.Slowest.Seconds(), Prefetched: status.Chunks.Prefetched, Boots: Boots(measured)}},
		Notes: []string{
			fmt.Sprintf("Image %s, prefetch %s, profile %s.", fleet.Spec.Image.Name, fleet.Spec.Prefetch.Mode, fleet.Spec.Prefetch.Profile),
			bootNotes[cmp.Or(status.Boot.EndedBy, v1alpha1.EndedByReady)] + " The rollout's time is that of its longest. Start times are by each node's own clock.",
		},
	}
	if missing := int(status.Boot.Replicas) - len(measured); missing > 0 {
		r.Notes = append(r.Notes, fmt.Sprintf("%d of the %d boots are not drawn: their pods are gone, as after a migration.", missing, status.Boot.Replicas))
	}
	if !status.Boot.Cold {
		r.Notes = append(r.Notes, "Some chunks were on the nodes from an earlier rollout. They earn no credit.")
	}
	if s := status.Speedup; s != nil {
		r.Baseline = &Baseline{Seconds: s.BaselineTime.Seconds(), Estimated: s.Baseline == v1alpha1.BaselineEstimated}
	}
	return r, nil
}

// instanceName is the name of a pod, or of the VM that it runs.
func instanceName(pod *corev1.Pod) string {
	if owner := metav1.GetControllerOf(pod); owner != nil && kube.GuestOf(pod) != "" {
		return owner.Name
	}
	return pod.Name
}

func bootsOf(ctx context.Context, cluster *kubectl.Cluster, rollout string) (measured []Measured, _ error) {
	var pods corev1.PodList
	var nodes v1alpha1.StorageNodeList
	if err := cmp.Or(cluster.List(ctx, &pods, client.InNamespace(cluster.Namespace), client.MatchingLabels{kube.RolloutLabel: rollout}), cluster.List(ctx, &nodes)); err != nil {
		return nil, fmt.Errorf("reading the pods, and the StorageNodes that have their boots: %w", err)
	}
	names := map[types.UID]string{}
	for _, pod := range pods.Items {
		if pod.DeletionTimestamp == nil {
			names[pod.UID] = instanceName(&pod)
		}
	}
	for _, node := range nodes.Items {
		for _, v := range node.Status.Volumes {
			if name := names[v.PodUID]; name != "" && v.Boot != nil && v.Rollout == rollout {
				measured = append(measured, Measured{name, node.Name, kube.Boot(*v.Boot)})
			}
		}
	}
	return measured, nil
}
