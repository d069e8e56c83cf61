package kube

import (
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// StartupTaint is the key of a taint that a node may come with, and that the operator removes once the node's agent serves.
// The cluster autoscaler knows a startup taint by this prefix, and so needs no flag.
const StartupTaint = "startup-taint.cluster-autoscaler.kubernetes.io/paceline"

// With the value "true" on a Node, these annotations keep the cluster autoscaler and Karpenter from removing it.
const (
	ScaleDownDisabled = "cluster-autoscaler.kubernetes.io/scale-down-disabled"
	DoNotDisrupt      = "karpenter.sh/do-not-disrupt"
)

// MarksAnnotation lists, with commas, those of the two that the operator has set.
const MarksAnnotation = "paceline.io/marks"

// MarkNode sets the autoscalers' annotations on a Node, or takes off those that it has set. One that somebody else has set
// or changed is theirs, and stays as it is. It returns the keys to which they have given another value than "true".
func MarkNode(node *corev1.Node, protect bool) (overridden []string) {
	before := strings.Split(node.Annotations[MarksAnnotation], ",")
	var ours []string
	for _, key := range []string{ScaleDownDisabled, DoNotDisrupt} {
		switch value, present := node.Annotations[key]; {
		case present && value != "true":
			overridden = append(overridden, key)
		case present && !slices.Contains(before, key):
		case protect:
			metav1.SetMetaDataAnnotation(&node.ObjectMeta, key, "true")
			ours = append(ours, key)
		default:
			delete(node.Annotations, key)
		}
	}
	if len(ours) == 0 {
		delete(node.Annotations, MarksAnnotation)
	} else {
		node.Annotations[MarksAnnotation] = strings.Join(ours, ",")
	}
	return overridden
}
