package v1alpha1

import (
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// MultiDeployment runs many pods or KubeVirt VMs from one DiskImage, each on a copy-on-write volume of its own, and
// says how fast they started.
//
// +kubebuilder:object:root=true
// +kubebuilder:resource:categories=paceline
// +kubebuilder:subresource:status
// +kubebuilder:subresource:scale:specpath=.spec.replicas,statuspath=.status.replicas,selectorpath=.status.selector
// +kubebuilder:validation:XValidation:rule="size(self.metadata.name) <= 63",message="the name is used as a label value, and may have at most 63 characters"
// +kubebuilder:validation:XValidation:rule="!has(self.spec.virtualMachineTemplate) || size(self.metadata.name) <= 56",message="the name starts those of the VMs, and may have at most 56 characters"
// +kubebuilder:printcolumn:name="Desired",type=integer,JSONPath=`.spec.replicas`
// +kubebuilder:printcolumn:name="Ready",type=integer,JSONPath=`.status.readyReplicas`
// +kubebuilder:printcolumn:name="Status",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].reason`
// +kubebuilder:printcolumn:name="Boot",type=string,JSONPath=`.status.boot.slowest`
// +kubebuilder:printcolumn:name="Speedup",type=string,JSONPath=`.status.speedup.factor`
// +kubebuilder:printcolumn:name="Baseline",type=string,JSONPath=`.status.speedup.baseline`
// +kubebuilder:printcolumn:name="Hits",type=integer,JSONPath=`.status.chunks.hits`
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
// +kubebuilder:printcolumn:name="Image",type=string,priority=1,JSONPath=`.spec.image.name`
// +kubebuilder:printcolumn:name="Prefetch",type=string,priority=1,JSONPath=`.spec.prefetch.mode`
// +kubebuilder:printcolumn:name="Cold",type=boolean,priority=1,JSONPath=`.status.boot.cold`
// +kubebuilder:printcolumn:name="Ended-By",type=string,priority=1,JSONPath=`.status.boot.endedBy`
// +kubebuilder:printcolumn:name="On-Demand",type=integer,priority=1,JSONPath=`.status.chunks.onDemand`
// +kubebuilder:printcolumn:name="Message",type=string,priority=1,JSONPath=`.status.conditions[?(@.type=="Ready")].message`
type MultiDeployment struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitzero"`

	// spec describes the pods and their image.
	Spec MultiDeploymentSpec `json:"spec"`

	// status describes the pods and their boot.
	// +optional
	Status MultiDeploymentStatus `json:"status,omitzero"`
}

// MultiDeploymentSpec describes the pods and their image. A change to anything but replicas starts a rollout.
// +kubebuilder:validation:XValidation:rule="has(self.template) || has(self.virtualMachineTemplate)",message="give template or virtualMachineTemplate",reason=FieldValueRequired
// +kubebuilder:validation:XValidation:rule="!has(self.template) || !has(self.virtualMachineTemplate)",message="template and virtualMachineTemplate exclude each other"
// +kubebuilder:validation:XValidation:rule="has(self.virtualMachineTemplate) == has(oldSelf.virtualMachineTemplate)",message="a MultiDeployment cannot change between pods and VMs"
// +kubebuilder:validation:XValidation:rule="!has(self.virtualMachineTemplate) || self.volume.mode in ['File', 'Block']",message="a VM needs volume.mode File or Block"
// +kubebuilder:validation:XValidation:rule="!has(self.volume.size) && !has(self.volume.accessMode) || has(self.virtualMachineTemplate) || self.volume.mode == 'Block'",message="volume.size and volume.accessMode are for claims, which only VMs and pods in mode Block have"
type MultiDeploymentSpec struct {
	// image is the DiskImage that the pods start from.
	Image ImageReference `json:"image"`

	// replicas is the number of pods or VMs. Raising it from 0 starts a rollout.
	// +optional
	// +kubebuilder:default=1
	// +kubebuilder:validation:Minimum=0
	Replicas *int32 `json:"replicas,omitempty"`

	// template describes the pods, as in a Deployment: see `kubectl explain deployment.spec.template`. It needs no
	// labels and no entry for the volume. A pod's boot ends when it is Ready, so give it a readiness probe.
	// +optional
	// +kubebuilder:validation:Schemaless
	// +kubebuilder:validation:Type=object
	// +kubebuilder:pruning:PreserveUnknownFields
	Template PodTemplate `json:"template,omitzero"`

	// virtualMachineTemplate takes the place of template, and makes each replica a KubeVirt VirtualMachine with a claim.
	// A rollout replaces both, so what the VMs have written is lost.
	// +optional
	VirtualMachineTemplate *VirtualMachineTemplate `json:"virtualMachineTemplate,omitempty"`

	// volume says how the image appears in the pods.
	// +optional
	// +kubebuilder:default={}
	Volume Volume `json:"volume,omitzero"`

	// prefetch says how chunks are fetched before they are read.
	// +optional
	// +kubebuilder:default={}
	Prefetch Prefetch `json:"prefetch,omitzero"`
}

// ImageReference names a DiskImage.
type ImageReference struct {
	// name is the DiskImage's.
	// +kubebuilder:validation:MaxLength=253
	// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$`
	Name string `json:"name"`

	// namespace is the DiskImage's, by default the MultiDeployment's own. An image of another must be shared with it.
	// +optional
	Namespace NamespaceName `json:"namespace,omitempty"`
}

// VolumeMode is the form in which a pod sees an image.
// +kubebuilder:validation:Enum=File;Filesystem;Block;Socket
type VolumeMode string

// The forms of a volume.
const (
	VolumeFile       VolumeMode = "File"
	VolumeFilesystem VolumeMode = "Filesystem"
	VolumeBlock      VolumeMode = "Block"
	VolumeSocket     VolumeMode = "Socket"
)

// Volume says how an image appears in a pod or a VM.
// +kubebuilder:validation:XValidation:rule="!has(self.accessMode) || self.accessMode != 'ReadWriteMany' || self.mode == 'Block'",message="accessMode ReadWriteMany needs mode Block"
type Volume struct {
	// name is that of the volume which is added to the pod. A container may mount it by this name.
	// +optional
	// +kubebuilder:default=disk
	// +kubebuilder:validation:MaxLength=63
	// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9]*[a-z0-9])?$`
	Name string `json:"name,omitempty"`

	// mode is File for a folder that holds the raw disk as disk.img, Filesystem for the image's own file system, Block
	// for a block device, or Socket for a folder that holds the volume's NBD socket as nbd.sock. Filesystem needs the
	// image's namespace in the repository's mountNamespaces.
	// +optional
	// +kubebuilder:default=File
	Mode VolumeMode `json:"mode,omitempty"`

	// mountPath is where the volume is mounted in every container that does not mount it itself. In mode Block it is
	// the path of the device.
	// +optional
	// +kubebuilder:default=/disk
	// +kubebuilder:validation:MaxLength=4096
	// +kubebuilder:validation:XValidation:rule="self.startsWith('/') && self != '/'",message="must be an absolute path other than /"
	MountPath string `json:"mountPath,omitempty"`

	// storageClassName is the class of the claims that VMs have, and pods in mode Block. By default it is paceline, or
	// paceline-movable with accessMode ReadWriteMany.
	// +optional
	// +kubebuilder:validation:MaxLength=253
	// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$`
	StorageClassName string `json:"storageClassName,omitempty"`

	// size is that of each claim, by default the image's. What lies beyond the image reads as zeros.
	// +optional
	// +kubebuilder:validation:XValidation:rule="string(self).matches('^[0-9]{1,16}([.][0-9]{1,9})?([KMGTP]i|[kMGTP])?$') && !quantity(string(self)).isGreaterThan(quantity('1Pi'))",message="must be a size such as 20Gi, and at most 1Pi"
	Size *resource.Quantity `json:"size,omitempty"`

	// accessMode is that of each claim, by default ReadWriteOnce. A VM needs ReadWriteMany to migrate.
	// +optional
	// +kubebuilder:validation:Enum=ReadWriteOnce;ReadWriteOncePod;ReadWriteMany
	AccessMode corev1.PersistentVolumeAccessMode `json:"accessMode,omitempty"`
}

// PrefetchMode says whether chunks are fetched before they are read.
// +kubebuilder:validation:Enum=Adaptive;"Off"
type PrefetchMode string

// The modes of prefetch.
const (
	PrefetchAdaptive PrefetchMode = "Adaptive"
	PrefetchOff      PrefetchMode = "Off"
)

// Prefetch says how chunks are fetched before they are read.
type Prefetch struct {
	// mode is Adaptive to fetch what other instances have read, or "Off" to fetch on demand and record nothing.
	// YAML needs the quotes around "Off".
	// +optional
	// +kubebuilder:default=Adaptive
	Mode PrefetchMode `json:"mode,omitempty"`

	// profile names the access profile that the pods feed and follow. Give each workload of one image its own.
	// +optional
	// +kubebuilder:default=default
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=63
	Profile string `json:"profile,omitempty"`

	// thresholdPercent is the share of the recorded instances that must have read a chunk before it is prefetched.
	// +optional
	// +kubebuilder:default=10
	// +kubebuilder:validation:Minimum=0
	// +kubebuilder:validation:Maximum=100
	ThresholdPercent *int32 `json:"thresholdPercent,omitempty"`

	// order is Earliest to fetch chunks in the order in which pods need them, or MostAccessed to fetch first those
	// that most pods have read.
	// +optional
	// +kubebuilder:default=Earliest
	Order PrefetchOrder `json:"order,omitempty"`

	// readAhead also fetches the likely neighbours of a chunk that no other pod has read. It is what speeds up a
	// first rollout.
	// +optional
	// +kubebuilder:default=true
	ReadAhead *bool `json:"readAhead,omitempty"`
}

// PrefetchOrder says which hinted chunk is fetched first.
// +kubebuilder:validation:Enum=Earliest;MostAccessed
type PrefetchOrder string

// The orders of prefetching.
const (
	OrderEarliest     PrefetchOrder = "Earliest"
	OrderMostAccessed PrefetchOrder = "MostAccessed"
)

// MultiDeploymentStatus describes the pods and their boot.
type MultiDeploymentStatus struct {
	Observation `json:",inline"`

	// replicas counts the pods or VMs, of this rollout and earlier ones.
	// +optional
	// +kubebuilder:default=0
	Replicas int32 `json:"replicas"`

	// readyReplicas counts those that are Ready.
	// +optional
	// +kubebuilder:default=0
	ReadyReplicas int32 `json:"readyReplicas"`

	// selector is the label selector of the pods.
	// +optional
	Selector string `json:"selector,omitempty"`

	// rollout identifies the current rollout and its pods.
	// +optional
	Rollout Rollout `json:"rollout,omitzero"`

	// boot holds the boot times, once every pod of the current rollout has booted.
	// +optional
	Boot *BootTimes `json:"boot,omitempty"`

	// speedup compares the boot time with that of fetching on demand. It is absent where there is no basis.
	// +optional
	Speedup *Speedup `json:"speedup,omitempty"`

	// chunks says where the chunks of those boots came from, summed over the pods.
	// +optional
	Chunks *ChunkCounts `json:"chunks,omitempty"`
}

// Rollout identifies a rollout and its pods.
type Rollout struct {
	// id is the value of the label paceline.io/rollout on the pods.
	// +optional
	ID string `json:"id,omitempty"`

	// firstPods is a hash of the UIDs of the first full set of pods, or of VirtualMachineInstances.
	// +optional
	FirstPods string `json:"firstPods,omitempty"`

	// bootedPods is a hash of the UIDs of the pods that boot, speedup and chunks describe.
	// +optional
	BootedPods string `json:"bootedPods,omitempty"`
}

// BootEnd says what ended a boot, and so from when it was timed.
// +kubebuilder:validation:Enum=Ready;GuestAgent;Quiet;TimeLimit;Mixed
type BootEnd string

// The ends of boots.
const (
	EndedByReady      BootEnd = "Ready"
	EndedByGuestAgent BootEnd = "GuestAgent"
	EndedByQuiet      BootEnd = "Quiet"
	EndedByTimeLimit  BootEnd = "TimeLimit"
	EndedByMixed      BootEnd = "Mixed"
)

// BootTimes sums up the boot times of a rollout's pods.
type BootTimes struct {
	// replicas is the number of pods that were timed.
	Replicas int32 `json:"replicas"`

	// slowest is the longest time, and the boot time of the rollout.
	Slowest metav1.Duration `json:"slowest"`

	// median is the median time.
	Median metav1.Duration `json:"median"`

	// fastest is the shortest time.
	Fastest metav1.Duration `json:"fastest"`

	// endedBy is Ready for boots that ran from the publishing of the volume until the pod was Ready. A VM, and a pod that
	// is Ready before it has read, is timed from its first read: until its guest agent connected (GuestAgent), or until
	// its last read before 40 seconds without one (Quiet). It is TimeLimit if any was still reading after five minutes,
	// and otherwise Mixed if they ended in different ways.
	// +optional
	EndedBy BootEnd `json:"endedBy,omitempty"`

	// cold is true if no pod read a chunk that its node had cached before this rollout.
	Cold bool `json:"cold"`
}

// BaselineKind says how an on-demand boot time is known.
// +kubebuilder:validation:Enum=Measured;Estimated
type BaselineKind string

// The kinds of baseline.
const (
	BaselineMeasured  BaselineKind = "Measured"
	BaselineEstimated BaselineKind = "Estimated"
)

// Speedup compares a boot time with that of fetching on demand.
type Speedup struct {
	// factor is baselineTime divided by the boot time, as in "1.54".
	Factor string `json:"factor"`

	// baseline is Measured for a cold rollout of the same image, template and replica count with prefetch off, and
	// Estimated for these pods' boot times plus the waits that their prefetch hits avoided.
	Baseline BaselineKind `json:"baseline"`

	// baselineTime is the on-demand boot time.
	BaselineTime metav1.Duration `json:"baselineTime"`
}

// ChunkCounts says where chunks came from. Each chunk that a pod read is in one of hits, onDemand and local.
type ChunkCounts struct {
	// prefetched counts the chunks fetched in the background, read or not.
	Prefetched int64 `json:"prefetched"`

	// hits counts the chunks that were there, or on their way, because they had been prefetched.
	Hits int64 `json:"hits"`

	// onDemand counts the chunks fetched from another node while the pod waited.
	OnDemand int64 `json:"onDemand"`

	// local counts the chunks found on the node: placed there, or cached by another pod.
	Local int64 `json:"local"`
}

// MultiDeploymentList is a list of MultiDeployments.
// +kubebuilder:object:root=true
type MultiDeploymentList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitzero"`
	Items           []MultiDeployment `json:"items"`
}
