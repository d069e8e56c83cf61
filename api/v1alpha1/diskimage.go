package v1alpha1

import (
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// DiskImage is an immutable disk image, imported once and striped over the nodes of a repository.
//
// +kubebuilder:object:root=true
// +kubebuilder:resource:categories=paceline
// +kubebuilder:subresource:status
// +kubebuilder:printcolumn:name="Ready",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name="Status",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].reason`
// +kubebuilder:printcolumn:name="Progress",type=string,JSONPath=`.status.progress`
// +kubebuilder:printcolumn:name="Size",type=string,JSONPath=`.status.virtualSize`
// +kubebuilder:printcolumn:name="Stored",type=string,JSONPath=`.status.storedSize`
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
// +kubebuilder:printcolumn:name="Repository",type=string,priority=1,JSONPath=`.spec.repository`
// +kubebuilder:printcolumn:name="Digest",type=string,priority=1,JSONPath=`.status.digest`
// +kubebuilder:printcolumn:name="Message",type=string,priority=1,JSONPath=`.status.conditions[?(@.type=="Ready")].message`
type DiskImage struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitzero"`

	// spec says where the image comes from and who may use it.
	Spec DiskImageSpec `json:"spec"`

	// status describes the import and what is known of the image.
	// +optional
	Status DiskImageStatus `json:"status,omitzero"`
}

// DiskImageSpec says where an image comes from and who may use it.
// +kubebuilder:validation:XValidation:rule="has(self.checksum) == has(oldSelf.checksum) && (!has(self.checksum) || self.checksum == oldSelf.checksum)",message="checksum is immutable",fieldPath=".checksum"
// +kubebuilder:validation:XValidation:rule="!has(self.source.upload) || has(self.checksum)",message="an upload needs a checksum",fieldPath=".checksum"
// +kubebuilder:validation:XValidation:rule="has(self.member) == has(oldSelf.member) && (!has(self.member) || self.member == oldSelf.member)",message="member is immutable",fieldPath=".member"
// +kubebuilder:validation:XValidation:rule="!has(self.source.volume) || !has(self.member)",message="a volume has no members",fieldPath=".member"
// +kubebuilder:validation:XValidation:rule="!has(self.source.adopt) || !has(self.member) && !has(self.checksum)",message="an adopted image has no member and no checksum: use source.adopt.digest",fieldPath=".source.adopt"
type DiskImageSpec struct {
	// repository names the ImageRepository that stores the image. It is immutable.
	// +optional
	// +kubebuilder:default=default
	// +kubebuilder:validation:MaxLength=63
	// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$`
	// +kubebuilder:validation:XValidation:rule="self == oldSelf",message="repository is immutable"
	Repository string `json:"repository,omitempty"`

	// source is where the image is imported from. It is immutable.
	// +kubebuilder:validation:XValidation:rule="self == oldSelf",message="source is immutable"
	Source ImageSource `json:"source"`

	// checksum is the SHA-256 or SHA-512 of the source file as it is served: the hash in hex, with or without "sha256:"
	// or "sha512:", a line of sha256sum in either style, or the URL of a file of such lines. It is immutable.
	// +optional
	// +kubebuilder:validation:MaxLength=8192
	// +kubebuilder:validation:XValidation:rule=`self.matches(r'(?i)^\s*(https?://[^/?#]|\\?((sha2?-?256([\s:=]+|\s*\(.*\)\s*=\s*))?[0-9a-f]{64}|(sha2?-?512([\s:=]+|\s*\(.*\)\s*=\s*))?[0-9a-f]{128})(\s|$))')`,message="must be a SHA-256 of 64 hex digits or a SHA-512 of 128, a line of sha256sum, or the URL of a file of such lines"
	Checksum string `json:"checksum,omitempty"`

	// member names the disk in an archive, an artifact or a container image that holds several. It is immutable.
	// +optional
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=1024
	// +kubebuilder:validation:Pattern=`^[^\x00]*$`
	Member string `json:"member,omitempty"`

	// sharedWith lists the other namespaces whose pods may use the image. "*" stands for all.
	// +optional
	// +listType=set
	// +kubebuilder:validation:MaxItems=1024
	// +kubebuilder:validation:items:MaxLength=63
	// +kubebuilder:validation:items:Pattern=`^(\*|[a-z0-9]([-a-z0-9]*[a-z0-9])?)$`
	SharedWith []string `json:"sharedWith,omitempty"`

	// reset makes the nodes forget, so that a boot can be measured from cold. Change a number to ask for it, and
	// wait until status.reset shows the same number.
	// +optional
	Reset Reset `json:"reset,omitzero"`
}

// Reset holds two numbers whose only meaning is that they change.
type Reset struct {
	// caches changes to empty every node's cache of the image. The placed copies stay.
	// +optional
	// +kubebuilder:validation:Minimum=0
	Caches int64 `json:"caches,omitempty"`

	// profiles changes to delete the image's access profiles.
	// +optional
	// +kubebuilder:validation:Minimum=0
	Profiles int64 `json:"profiles,omitempty"`
}

// DiskImageStatus describes the import and what is known of the image.
type DiskImageStatus struct {
	Observation `json:",inline"`

	// progress is the part of the image that has arrived, as in "42%". It is absent while the size is unknown.
	// +optional
	Progress string `json:"progress,omitempty"`

	// cut is the moment of a volume that the image holds. What is written after it is not in the image.
	// +optional
	Cut *VolumeCut `json:"cut,omitempty"`

	// digest identifies the image's content. It is set once every copy of every chunk is durable.
	// +optional
	Digest string `json:"digest,omitempty"`

	// origin is the UID of the DiskImage that imported the content, if this one was restored and has taken it over.
	// +optional
	Origin string `json:"origin,omitempty"`

	// importedAt is when the digest was set.
	// +optional
	ImportedAt metav1.Time `json:"importedAt,omitzero"`

	// poolID is that of the pool which holds the chunks.
	// +optional
	PoolID string `json:"poolID,omitempty"`

	// virtualSize is the size of the disk that a pod sees.
	// +optional
	VirtualSize *resource.Quantity `json:"virtualSize,omitempty"`

	// storedSize is the size of one copy of the image's distinct chunks, compressed.
	// +optional
	StoredSize *resource.Quantity `json:"storedSize,omitempty"`

	// objectStore is present while the repository has a bucket.
	// +optional
	ObjectStore ImageObjectStoreStatus `json:"objectStore,omitzero"`

	// exporterImage is the container image from which `paceline image export` runs its pod.
	// +optional
	ExporterImage string `json:"exporterImage,omitempty"`

	// warnings are the importer's doubts about a source that it accepted.
	// +optional
	// +listType=atomic
	Warnings []string `json:"warnings,omitempty"`

	// profiles lists up to 32 of the image's access profiles, those with the most instances first.
	// +optional
	// +listType=atomic
	Profiles []Profile `json:"profiles,omitempty"`

	// baselines lists the last eight boot times with prefetch off and from cold, newest first.
	// +optional
	// +listType=atomic
	Baselines []Baseline `json:"baselines,omitempty"`

	// reset is the last value of spec.reset that every node of the repository has carried out.
	// +optional
	Reset Reset `json:"reset,omitzero"`
}

// Profile sums up an access profile.
type Profile struct {
	// namespace is that of the pods which feed and use the profile.
	Namespace string `json:"namespace"`

	// name is the profile's.
	Name string `json:"name"`

	// instances counts the boots that it has recorded.
	Instances int64 `json:"instances"`

	// chunks counts the chunks that they read.
	Chunks int64 `json:"chunks"`
}

// Baseline is the boot time of a complete rollout with prefetch off and from cold.
type Baseline struct {
	// digest is that of the image which was booted.
	Digest string `json:"digest"`

	// template is a hash of the MultiDeployment's namespace, pod template and volume settings.
	Template string `json:"template"`

	// replicas is the number of pods that booted.
	Replicas int32 `json:"replicas"`

	// bootTime is that of the slowest pod.
	BootTime metav1.Duration `json:"bootTime"`

	// rollout identifies the rollout that was measured.
	Rollout string `json:"rollout"`

	// recordedAt is when the operator recorded it.
	RecordedAt metav1.Time `json:"recordedAt"`
}

// DiskImageList is a list of DiskImages.
// +kubebuilder:object:root=true
type DiskImageList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitzero"`
	Items           []DiskImage `json:"items"`
}
