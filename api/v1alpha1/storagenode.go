package v1alpha1

import (
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
)

// StorageNode is the agent of the Node of the same name. The agent creates it and reports through its status.
//
// +kubebuilder:object:root=true
// +kubebuilder:resource:scope=Cluster,categories=paceline
// +kubebuilder:subresource:status
// +kubebuilder:printcolumn:name="Repository",type=string,JSONPath=`.status.repository`
// +kubebuilder:printcolumn:name="Ready",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name="Status",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].reason`
// +kubebuilder:printcolumn:name="Reached",type=integer,JSONPath=`.status.epochReached`
// +kubebuilder:printcolumn:name="Capacity",type=string,JSONPath=`.status.capacity`
// +kubebuilder:printcolumn:name="Used",type=string,JSONPath=`.status.used`
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
// +kubebuilder:printcolumn:name="Role",type=string,priority=1,JSONPath=`.status.role`
// +kubebuilder:printcolumn:name="Removable",type=string,priority=1,JSONPath=`.status.conditions[?(@.type=="SafeToRemove")].status`
// +kubebuilder:printcolumn:name="Override",type=string,priority=1,JSONPath=`.spec.capacity`
// +kubebuilder:printcolumn:name="Address",type=string,priority=1,JSONPath=`.status.address`
// +kubebuilder:printcolumn:name="Message",type=string,priority=1,JSONPath=`.status.conditions[?(@.type=="Ready")].message`
type StorageNode struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitzero"`

	// spec is the administrator's say in the node's placement. It may be empty.
	// +optional
	// +kubebuilder:default={}
	Spec StorageNodeSpec `json:"spec,omitzero"`

	// status is written by the agent, except for repository, role, certificate, awaySince, lost, conditions and
	// observedGeneration.
	// +optional
	Status StorageNodeStatus `json:"status,omitzero"`
}

// StorageNodeSpec is the administrator's say in a node's placement.
type StorageNodeSpec struct {
	// capacity takes the place of the size of the node's disk: it weighs the node in placement, and bounds all that
	// its agent keeps in the data folder.
	// +optional
	// +kubebuilder:validation:XValidation:rule="!quantity(string(self)).isLessThan(quantity('1Mi')) && !quantity(string(self)).isGreaterThan(quantity('1Pi'))",message="must be from 1Mi to 1Pi; set drain to place nothing on the node"
	Capacity *resource.Quantity `json:"capacity,omitempty"`

	// drain takes the node out of the placement, unless no node would be left. It hands over its copies and goes on
	// running pods. The condition SafeToRemove says when it has neither copies nor volumes.
	// +optional
	Drain bool `json:"drain,omitempty"`
}

// StorageNodeStatus has two writers. The agent writes AgentStatus and the operator the rest, each with patches that
// leave the other's fields alone.
type StorageNodeStatus struct {
	Observation `json:",inline"`
	AgentStatus `json:",inline"`

	// repository is the ImageRepository that the node belongs to.
	// +optional
	Repository string `json:"repository,omitempty"`

	// role is Compute once the repository's storageNodeSelector leaves the node out and it has no copies, and otherwise Storage.
	// +optional
	Role NodeRole `json:"role,omitempty"`

	// certificate is the repository's answer to certificateRequest, in PEM.
	// +optional
	Certificate string `json:"certificate,omitempty"`

	// awaySince is when the operator found that the node has no agent pod that is Ready.
	// +optional
	AwaySince *metav1.Time `json:"awaySince,omitempty"`

	// lost means that the agent has been away for longer than the repository's rebalance.lostAfter.
	// +optional
	Lost bool `json:"lost,omitempty"`
}

// AgentStatus is what an agent says of itself.
type AgentStatus struct {
	// address is the host and port of the agent's peer service.
	// +optional
	// +kubebuilder:validation:MaxLength=300
	Address string `json:"address,omitempty"`

	// certificateRequest asks for a certificate for the agent's key, in PEM.
	// +optional
	// +kubebuilder:validation:MaxLength=8192
	CertificateRequest string `json:"certificateRequest,omitempty"`

	// poolID is that of the pool whose state the agent has taken up.
	// +optional
	PoolID string `json:"poolID,omitempty"`

	// error says why the agent cannot take up the state of its repository.
	// +optional
	Error string `json:"error,omitempty"`

	// barringTaint is the taint for which a lost node does not return to its repository. The agent then reports nothing else.
	// +optional
	BarringTaint string `json:"barringTaint,omitempty"`

	// storeID is the random identity of the data folder. A wiped disk gets a new one.
	// +optional
	StoreID string `json:"storeID,omitempty"`

	// capacity is the size of the file system that holds the data folder, rounded down to 1Mi.
	// +optional
	Capacity *resource.Quantity `json:"capacity,omitempty"`

	// used is the space that the node's copies take, rounded up to 1Mi.
	// +optional
	Used *resource.Quantity `json:"used,omitempty"`

	// epoch is that of the placement which the agent works from.
	// +optional
	Epoch int64 `json:"epoch,omitempty"`

	// epochReached is the last epoch for which the node held every copy placed on it.
	// +optional
	EpochReached int64 `json:"epochReached,omitempty"`

	// rebalance counts the copies that the node has yet to fetch and to drop.
	// +optional
	Rebalance RebalanceProgress `json:"rebalance,omitzero"`

	// writes is what the write cache has done since the agent started. It may be a minute old, or a second for each node.
	// +optional
	Writes WriteCounts `json:"writes,omitzero"`

	// losses lists the images of which the node needs a chunk that no node has.
	// +optional
	// +listType=atomic
	Losses []NodeLoss `json:"losses,omitempty"`

	// troubles lists the background work that keeps failing.
	// +optional
	// +listType=atomic
	Troubles []NodeTrouble `json:"troubles,omitempty"`

	// unclaimedImages lists up to 32 images that the agent remembers and that no DiskImage refers to.
	// +optional
	// +listType=atomic
	UnclaimedImages []UnclaimedImage `json:"unclaimedImages,omitempty"`

	// objectStore is present while the agent's pool has a bucket.
	// +optional
	ObjectStore NodeObjectStore `json:"objectStore,omitzero"`

	// withdrawnImages lists the UIDs of deleted DiskImages of which the node has no volume but those in volumes, and makes no more.
	// +optional
	// +listType=atomic
	WithdrawnImages []types.UID `json:"withdrawnImages,omitempty"`

	// layout is the agent's placement, while its repository's status.layoutWantedFrom names the node.
	// +optional
	Layout string `json:"layout,omitempty"`

	// resets lists the last reset that the agent has carried out for each image that has had one.
	// +optional
	// +listType=atomic
	Resets []NodeReset `json:"resets,omitempty"`

	// imports lists the images that the agent is receiving, or has received and not yet seen in a DiskImage's status.
	// +optional
	// +listType=atomic
	Imports []NodeImport `json:"imports,omitempty"`

	// profiles lists the access profiles of which the node keeps a copy.
	// +optional
	// +listType=atomic
	Profiles []NodeProfile `json:"profiles,omitempty"`

	// brokenPods lists the UIDs of the pods whose mounts ended with an earlier mounter. The operator deletes them.
	// +optional
	// +listType=atomic
	BrokenPods []types.UID `json:"brokenPods,omitempty"`

	// legacyMounter says whether a mounter that cannot be replaced under running pods still has one of the node's volumes.
	// The operator removes that mounter once it is Unused. It is absent while the agent cannot tell.
	// +optional
	LegacyMounter MounterUse `json:"legacyMounter,omitempty"`

	// volumes lists the volumes on the node.
	// +optional
	// +listType=atomic
	Volumes []NodeVolume `json:"volumes,omitempty"`
}

// MounterUse says whether a mounter has mounts.
// +kubebuilder:validation:Enum=InUse;Unused
type MounterUse string

// The values of MounterUse.
const (
	MounterInUse  MounterUse = "InUse"
	MounterUnused MounterUse = "Unused"
)

// NodeLoss counts the chunks of an image that a node needs and no node has.
type NodeLoss struct {
	// digest is the image's.
	Digest string `json:"digest"`

	// chunks counts a lost page of the manifest as one, whatever it lists.
	Chunks int64 `json:"chunks"`
}

// NodeTrouble is a piece of an agent's background work that keeps failing.
type NodeTrouble struct {
	// task says what the agent is trying to do.
	Task string `json:"task"`

	// error is the cause of a recent failure.
	Error string `json:"error"`
}

// NodeReset is the last reset of an image that an agent has carried out.
type NodeReset struct {
	// imageUID is the DiskImage's.
	ImageUID types.UID `json:"imageUID"`

	Reset `json:",inline"`
}

// NodeImport is an agent's account of an import.
type NodeImport struct {
	// imageUID is the DiskImage's, as the importer's certificate gives it.
	ImageUID types.UID `json:"imageUID"`

	// doneBytes of the image have arrived.
	// +optional
	DoneBytes int64 `json:"doneBytes,omitempty"`

	// virtualBytes is the size of the image, once that is known.
	// +optional
	VirtualBytes int64 `json:"virtualBytes,omitempty"`

	// storedBytes is the size of one copy of the image's distinct chunks.
	// +optional
	StoredBytes int64 `json:"storedBytes,omitempty"`

	// digest is set once every copy of every chunk is durable.
	// +optional
	Digest string `json:"digest,omitempty"`
}

// NodeProfile is a node's copy of an access profile.
type NodeProfile struct {
	// digest is that of the image which the profile describes.
	Digest string `json:"digest"`

	Profile `json:",inline"`
}

// NodeVolume is a volume on a node.
type NodeVolume struct {
	// id names the volume on its node.
	ID string `json:"id"`

	// image is the namespace and name of the volume's DiskImage, as in "default/debian". A blank volume has none.
	// +optional
	Image string `json:"image,omitempty"`

	// digest is that of the volume's image. An agent of the first release leaves it out.
	// +optional
	Digest string `json:"digest,omitempty"`

	// size is the volume's present size.
	// +optional
	Size *resource.Quantity `json:"size,omitempty"`

	// home names the node that has what a movable claim's volume wrote, unless this one does. This node then only forwards
	// its reads and writes, or is receiving it.
	// +optional
	Home string `json:"home,omitempty"`

	// published says that a pod on this node uses a movable claim's volume.
	// +optional
	Published bool `json:"published,omitempty"`

	// moving describes a move that is under way or held up.
	// +optional
	Moving string `json:"moving,omitempty"`

	// podUID is that of the pod which uses the volume.
	// +optional
	PodUID types.UID `json:"podUID,omitempty"`

	// rollout is shared by the volumes of pods that start together.
	// +optional
	Rollout string `json:"rollout,omitempty"`

	// boot is set once the pod has booted. It stays absent if the agent restarted before then.
	// +optional
	Boot *VolumeBoot `json:"boot,omitempty"`

	// error says why the volume could not be opened.
	// +optional
	Error string `json:"error,omitempty"`

	// damage names the ranges of the volume that are known to be damaged. Reads of them fail until they are written again.
	// +optional
	Damage string `json:"damage,omitempty"`
}

// VolumeBoot is what an agent measured while a pod booted from a volume.
type VolumeBoot struct {
	// duration is the length of the boot, by the agent's clock.
	Duration metav1.Duration `json:"duration"`

	// endedBy is GuestAgent, Quiet or TimeLimit for a boot that was timed from its guest's first read. It is absent for
	// one that ran from the publishing of the volume until the pod was Ready.
	// +optional
	EndedBy BootEnd `json:"endedBy,omitempty"`

	// avoided is the waiting that prefetch hits saved, at the fetch latency seen.
	Avoided metav1.Duration `json:"avoided"`

	// unaided is how long the boot would have taken had it led its fleet with prefetch off.
	// +optional
	Unaided metav1.Duration `json:"unaided,omitzero"`

	ChunkCounts `json:",inline"`

	// warm counts those of the local chunks that were cached before this rollout.
	Warm int64 `json:"warm"`
	// began is when the boot began, by the agent's clock.
	// +optional
	Began metav1.MicroTime `json:"began,omitzero"`
	// timeline says when the chunks were first read.
	// +optional
	Timeline BootTimeline `json:"timeline,omitzero"`
}

// BootTimeline cuts a boot into 20 equal slices, and counts the chunks that were first read in each. A list
// leaves out the zeros at its end.
type BootTimeline struct {
	// hits had been prefetched.
	// +optional
	// +listType=atomic
	// +kubebuilder:validation:MaxItems=20
	Hits []int32 `json:"hits,omitempty"`
	// onDemand were fetched from a peer while the pod waited.
	// +optional
	// +listType=atomic
	// +kubebuilder:validation:MaxItems=20
	OnDemand []int32 `json:"onDemand,omitempty"`
	// local were on the node.
	// +optional
	// +listType=atomic
	// +kubebuilder:validation:MaxItems=20
	Local []int32 `json:"local,omitempty"`
}

// StorageNodeList is a list of StorageNodes.
// +kubebuilder:object:root=true
type StorageNodeList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitzero"`
	Items           []StorageNode `json:"items"`
}
