package controllers

import (
	"context"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/csi/attributes"
	"github.com/paceline-io/paceline/internal/kube"
)

func TestLegacyMountersStayOnlyWhereTheyMayHaveMounts(t *testing.T) {
	t.Parallel()
	w := emptyWorld(t)
	limited := installOperatorRoles(t, w.name)
	o := &operator{Options: Options{Namespace: w.name}, client: cachedRights{limited}, live: limited}

	container := corev1.Container{Name: "main", Image: "paceline"}
	pod := func(name, node string, labels map[string]string, volumes ...corev1.Volume) *corev1.Pod {
		p := &corev1.Pod{ObjectMeta: named(w.name, name+"-"+node), Spec: kube.RestrictedPod(container, volumes...)}
		p.Labels, p.Spec.NodeName = labels, w.name+"-"+node
		return create(t, p)
	}
	daemonSet := func(name string, labels map[string]string) *appsv1.DaemonSet {
		template := corev1.PodTemplateSpec{ObjectMeta: metav1.ObjectMeta{Labels: labels}, Spec: kube.RestrictedPod(container)}
		template.Spec.RestartPolicy = corev1.RestartPolicyAlways
		return create(t, &appsv1.DaemonSet{
			ObjectMeta: named(w.name, name), Spec: appsv1.DaemonSetSpec{Selector: &metav1.LabelSelector{MatchLabels: labels}, Template: template},
		})
	}
	oldAgent := map[string]string{kube.RoleLabel: kube.RoleAgent}
	newAgent := map[string]string{kube.RoleLabel: kube.RoleAgent, kube.MounterLabel: kube.MounterName}
	mounter := map[string]string{"app.kubernetes.io/component": "mounter"}
	mounters, agents := daemonSet(kube.LegacyMounters, mounter), daemonSet(agentDaemonSet, oldAgent)

	var holding []*corev1.Pod
	for node, state := range map[string]struct {
		agent map[string]string
		use   v1alpha1.MounterUse
		guest bool
	}{
		"old-agent":       {agent: oldAgent},
		"in-use":          {agent: newAgent, use: v1alpha1.MounterInUse},
		"unused":          {agent: newAgent, use: v1alpha1.MounterUnused, guest: true},
		"unreported":      {agent: newAgent, guest: true},
		"unreported-idle": {agent: newAgent},
		"no-agent":        {use: v1alpha1.MounterInUse, guest: true},
		"no-agent-idle":   {use: v1alpha1.MounterInUse},
	} {
		pod("mounter", node, mounter)
		if state.agent != nil {
			holding = append(holding, pod("agent", node, state.agent))
		}
		if state.guest {
			disk := corev1.Volume{Name: "disk", VolumeSource: corev1.VolumeSource{CSI: &corev1.CSIVolumeSource{Driver: attributes.Driver}}}
			holding = append(holding, pod("guest", node, nil, disk))
		}
		if state.use != "" {
			storageNode := create(t, &v1alpha1.StorageNode{ObjectMeta: named("", w.name+"-"+node)})
			setStatus(t, storageNode, func() { storageNode.Status.LegacyMounter = state.use })
		}
	}
	shrink := func() (nodes []string) {
		eventually(t, func() error { // the roles take a moment to come into force
			if err := limited.Get(t.Context(), client.ObjectKeyFromObject(mounters), mounters); err != nil {
				return err
			}
			return o.shrinkLegacyMounters(t.Context(), mounters)
		})
		if affinity := mounters.Spec.Template.Spec.Affinity; affinity != nil {
			for _, term := range affinity.NodeAffinity.RequiredDuringSchedulingIgnoredDuringExecution.NodeSelectorTerms {
				nodes = append(nodes, strings.TrimPrefix(term.MatchFields[0].Values[0], w.name+"-"))
			}
		}
		return nodes
	}

	equal(t, "the nodes while the agents' DaemonSet is old", shrink(), nil)
	patch(t, agents, `{"spec": {"template": {"metadata": {"labels": {%q: %q}}}}}`, kube.MounterLabel, kube.MounterName)
	equal(t, "the nodes while a patch drops the agents' flag", shrink(), nil)
	patch(t, agents, `{"spec": {"template": {"spec": {"containers": [{"name": "main", "image": "paceline", "args": ["--mounter-name=v2"]}]}}}}`)
	equal(t, "the nodes", shrink(), []string{"in-use", "no-agent", "old-agent", "unreported"})
	equal(t, "the strategy", mounters.Spec.UpdateStrategy.Type, appsv1.OnDeleteDaemonSetStrategyType)

	for _, p := range holding {
		ok(t, cluster.admin.Delete(t.Context(), p, client.GracePeriodSeconds(0)))
	}
	shrink()
	if err := refresh(t, mounters); !apierrors.IsNotFound(err) {
		t.Errorf("with no node left, looking for the DaemonSet gives %v", err)
	}
}

func TestLostNodeStaysLostWhileItsAgentReportsATaint(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a", "b")
	node := w.nodes[1]
	full := node.Status.AgentStatus
	setStatus(t, node, func() { node.Status.AgentStatus = v1alpha1.AgentStatus{BarringTaint: "retired:NoExecute"} })
	awaitReady(t, node, false, "Lost", "retired:NoExecute")
	w.awaitPlaced("a")
	setStatus(t, node, func() { node.Status.AgentStatus = full })
	w.awaitPlaced("a", "b")
}

// cachedRights stands in for a cache, from which the operator gets objects that it may only list.
type cachedRights struct{ client.Client }

func (cachedRights) Get(ctx context.Context, key client.ObjectKey, into client.Object, options ...client.GetOption) error {
	return cluster.admin.Get(ctx, key, into, options...)
}
