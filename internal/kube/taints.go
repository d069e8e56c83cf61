package kube

import (
	"slices"

	"github.com/go-logr/logr"
	corev1 "k8s.io/api/core/v1"
)

// stayTolerations are those with which the chart keeps agents on their nodes through any taint.
var stayTolerations = []corev1.Toleration{
	{Operator: corev1.TolerationOpExists, Effect: corev1.TaintEffectNoSchedule},
	{Operator: corev1.TolerationOpExists, Effect: corev1.TaintEffectPreferNoSchedule},
	{Operator: corev1.TolerationOpExists, Effect: corev1.TaintEffectNoExecute},
}

// BarringTaint returns a taint that keeps a node from joining a pool, or nil: one that would have kept the agent's pod off
// the node but for stayTolerations. A pod that lacks any of those has had its tolerations replaced, and all of them count.
// StartupTaint never does, since it stays until the node has joined.
func BarringTaint(node *corev1.Node, agent *corev1.Pod) *corev1.Taint {
	tolerations := slices.Clone(agent.Spec.Tolerations)
	for _, stay := range stayTolerations {
		at := slices.Index(tolerations, stay)
		if at < 0 {
			tolerations = agent.Spec.Tolerations
			break
		}
		tolerations = slices.Delete(tolerations, at, at+1)
	}
	for _, taint := range node.Spec.Taints {
		tolerates := func(t corev1.Toleration) bool { return t.ToleratesTaint(logr.Discard(), &taint, true) }
		if taint.Effect != corev1.TaintEffectPreferNoSchedule && taint.Key != StartupTaint && !slices.ContainsFunc(tolerations, tolerates) {
			return &taint
		}
	}
	return nil
}
