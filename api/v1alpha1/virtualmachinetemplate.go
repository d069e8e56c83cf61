package v1alpha1

import "k8s.io/apimachinery/pkg/runtime"

// VirtualMachineTemplate describes KubeVirt VirtualMachines.
//
// Their schema would make the CRD too large, and would tie it to one release of KubeVirt. So the spec is stored
// unchecked, and KubeVirt judges it when the operator creates a VirtualMachine.
type VirtualMachineTemplate struct {
	// metadata is given to each VirtualMachine.
	// +optional
	Metadata TemplateMetadata `json:"metadata,omitzero"`

	// spec is that of a VirtualMachine: see `kubectl explain virtualmachine.spec`. It needs no entry for the image's
	// volume or its disk. runStrategy is Always by default.
	// +kubebuilder:pruning:PreserveUnknownFields
	Spec runtime.RawExtension `json:"spec"`
}

// TemplateMetadata is the part of an object's metadata that a template may set.
type TemplateMetadata struct {
	// labels are added to the operator's own.
	// +optional
	Labels map[string]string `json:"labels,omitempty"`

	// annotations are added to the operator's own.
	// +optional
	Annotations map[string]string `json:"annotations,omitempty"`
}
