package controllers

import (
	"context"
	"slices"
	"strings"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/kube"
)

const (
	agentDaemonSet     = "paceline-agent"
	retirementInterval = 5 * time.Second
)

// +kubebuilder:rbac:groups=apps,namespace=paceline-system,resources=daemonsets,resourceNames=paceline-agent,verbs=get
// +kubebuilder:rbac:groups=apps,namespace=paceline-system,resources=daemonsets,resourceNames=paceline-mounter,verbs=get;patch;delete

// retireLegacyMounters takes the DaemonSet that an upgrade has left off each node that no longer needs it, and deletes it
// after the last. Nothing creates it again, so this ends with it.
func (o *operator) retireLegacyMounters(ctx context.Context) error {
	var logged string // under the first release's roles, the same refusal comes every time
	for next := time.Duration(0); wake.Sleep(ctx, next); next = retirementInterval {
		var mounters appsv1.DaemonSet
		found, err := find(ctx, o.live, o.own(kube.LegacyMounters), &mounters)
		if found {
			err = o.shrinkLegacyMounters(ctx, &mounters)
		} else if err == nil {
			break
		}
		if err == nil {
			logged = ""
		} else if ctx.Err() == nil && err.Error() != logged {
			logged = err.Error()
			ctrl.Log.Error(err, "Could not retire legacy mounters")
		}
	}
	return nil
}

// shrinkLegacyMounters names the nodes in the DaemonSet itself. With a label on them, the DaemonSet controller could see the
// new selector before the label, and delete a mounter that has mounts.
func (o *operator) shrinkLegacyMounters(ctx context.Context, mounters *appsv1.DaemonSet) error {
	var agents appsv1.DaemonSet
	_, err := find(ctx, o.live, o.own(agentDaemonSet), &agents)
	if err != nil || !namesMounter(&agents.Spec.Template) {
		return err // any node may yet get an agent that knows no other mounter
	}
	nodes, err := o.nodesNeedingLegacyMounter(ctx, mounters)
	if err != nil {
		return err
	}
	if len(nodes) == 0 {
		ctrl.Log.Info("No node needs a legacy mounter, so their DaemonSet is deleted")
		return client.IgnoreNotFound(o.client.Delete(ctx, mounters, client.Preconditions{UID: &mounters.UID}))
	}
	affinity := onlyOn(nodes)
	return o.edit(ctx, mounters, func() bool {
		if equality.Semantic.DeepEqual(mounters.Spec.Template.Spec.Affinity, affinity) {
			return false
		}
		mounters.Spec.Template.Spec.Affinity = affinity
		mounters.Spec.UpdateStrategy = appsv1.DaemonSetUpdateStrategy{Type: appsv1.OnDeleteDaemonSetStrategyType}
		return true
	})
}

// namesMounter reports whether agents of a template give their mounts to a named mounter. The label alone does not show
// that: a patch that replaces the arguments keeps the label and drops the flag.
func namesMounter(agent *corev1.PodTemplateSpec) bool {
	return agent.Labels[kube.MounterLabel] != "" && slices.ContainsFunc(agent.Spec.Containers, func(c corev1.Container) bool {
		return slices.ContainsFunc(slices.Concat(c.Command, c.Args), func(word string) bool { return strings.Contains(word, "--mounter-name") })
	})
}

// nodesNeedingLegacyMounter returns, in order, the nodes whose legacy mounter may have a mount or get one.
func (o *operator) nodesNeedingLegacyMounter(ctx context.Context, mounters *appsv1.DaemonSet) ([]string, error) {
	var agents, running corev1.PodList
	if err := o.client.List(ctx, &agents, client.InNamespace(o.Namespace), client.MatchingLabels{kube.RoleLabel: kube.RoleAgent}, shared); err != nil {
		return nil, err
	}
	if err := o.live.List(ctx, &running, client.InNamespace(o.Namespace), client.MatchingLabels(mounters.Spec.Selector.MatchLabels)); err != nil {
		return nil, err
	}
	var nodes []string
	hasAgent := map[string]bool{}
	for i := range agents.Items {
		agent := &agents.Items[i]
		hasAgent[agent.Spec.NodeName] = true
		if agent.Spec.NodeName != "" && agent.Labels[kube.MounterLabel] == "" {
			nodes = append(nodes, agent.Spec.NodeName)
		}
	}
	for i := range running.Items {
		node := running.Items[i].Spec.NodeName
		if node == "" || slices.Contains(nodes, node) {
			continue
		}
		inUse, err := o.legacyMounterInUse(ctx, node, hasAgent[node])
		if err != nil {
			return nil, err
		}
		if inUse {
			nodes = append(nodes, node)
		}
	}
	slices.Sort(nodes)
	return slices.Compact(nodes), nil
}

// legacyMounterInUse takes the agent's word. Without that, any pod on the node that could have a Paceline volume counts.
func (o *operator) legacyMounterInUse(ctx context.Context, node string, hasAgent bool) (bool, error) {
	var storageNode v1alpha1.StorageNode
	if _, err := find(ctx, o.client, client.ObjectKey{Name: node}, &storageNode, shared); err != nil {
		return false, err
	}
	switch use := storageNode.Status.LegacyMounter; {
	case use == v1alpha1.MounterUnused:
		return false, nil
	case use == v1alpha1.MounterInUse && hasAgent:
		return true, nil
	}
	var pods corev1.PodList
	err := o.live.List(ctx, &pods, client.MatchingFields{"spec.nodeName": node})
	return slices.ContainsFunc(pods.Items, func(pod corev1.Pod) bool { return slices.ContainsFunc(pod.Spec.Volumes, mayBeOurs) }), err
}

// onlyOn has a term for each node, since a requirement on a field takes one value.
func onlyOn(nodes []string) *corev1.Affinity {
	var selector corev1.NodeSelector
	for _, node := range nodes {
		selector.NodeSelectorTerms = append(selector.NodeSelectorTerms, corev1.NodeSelectorTerm{
			MatchFields: []corev1.NodeSelectorRequirement{{Key: metav1.ObjectNameField, Operator: corev1.NodeSelectorOpIn, Values: []string{node}}},
		})
	}
	return &corev1.Affinity{NodeAffinity: &corev1.NodeAffinity{RequiredDuringSchedulingIgnoredDuringExecution: &selector}}
}
