package v1alpha1

import (
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// VolumeSource is a volume in the DiskImage's namespace. The image is what a loss of power would have left of it, and
// stores only the chunks that it has changed.
// +kubebuilder:validation:ExactlyOneOf=claimName;podName;volumeHandle
type VolumeSource struct {
	// claimName names a PersistentVolumeClaim that Paceline has provisioned. It need not be in use.
	// +optional
	// +kubebuilder:validation:MaxLength=253
	// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$`
	ClaimName string `json:"claimName,omitempty"`

	// podName names a pod with one volume of Paceline's, such as a pod of a MultiDeployment.
	// +optional
	// +kubebuilder:validation:MaxLength=253
	// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$`
	PodName string `json:"podName,omitempty"`

	// volumeHandle is the ID of a claim's volume. It is reserved for the CSI driver, which keeps a DiskImage in the
	// operator's namespace for each snapshot and each clone.
	// +optional
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=128
	VolumeHandle string `json:"volumeHandle,omitempty"`
}

// VolumeCut is the moment at which a commit took a volume's content.
type VolumeCut struct {
	// at is that moment, by the clock of the volume's node.
	At metav1.MicroTime `json:"at"`

	// size is what the volume's was then.
	Size resource.Quantity `json:"size"`
}
