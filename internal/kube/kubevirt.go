package kube

import (
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/types"
)

// KubeVirt is the API group of VirtualMachines and their instances. Paceline needs few of their fields, and reads them
// as unstructured objects, so it is tied to no release of KubeVirt.
var KubeVirt = schema.GroupVersion{Group: "kubevirt.io", Version: "v1"}

// Labels that KubeVirt sets.
const (
	// ComponentLabel has the value Launcher on the pod that runs a VM.
	ComponentLabel = "kubevirt.io"
	Launcher       = "virt-launcher"
	// InstanceLabel holds the UID of a launcher's VirtualMachineInstance.
	InstanceLabel = "kubevirt.io/created-by"
	// MigrationLabel is on a launcher that was made to receive a running VM.
	MigrationLabel = "kubevirt.io/migrationJobUID"
	// InstanceNodeLabel holds the name of the node that a VirtualMachineInstance runs on.
	InstanceNodeLabel = "kubevirt.io/nodeName"
)

// GuestOf returns the UID of the VirtualMachineInstance that a pod runs, or "" if it is no launcher.
func GuestOf(pod *corev1.Pod) types.UID {
	if pod.Labels[ComponentLabel] != Launcher {
		return ""
	}
	return types.UID(pod.Labels[InstanceLabel])
}

// Migrated reports whether a pod's VM booted in another pod.
func Migrated(pod *corev1.Pod) bool { return GuestOf(pod) != "" && pod.Labels[MigrationLabel] != "" }
