package v1alpha1

import (
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// ImageRepository pools the disks of a set of nodes. Images are striped over them in proportion to their capacities.
//
// +kubebuilder:object:root=true
// +kubebuilder:resource:scope=Cluster,categories=paceline
// +kubebuilder:subresource:status
// +kubebuilder:validation:XValidation:rule="size(self.metadata.name) <= 63",message="the name is used as a label value, and may have at most 63 characters"
// +kubebuilder:printcolumn:name="Ready",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name="Status",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].reason`
// +kubebuilder:printcolumn:name="Epoch",type=integer,JSONPath=`.status.epoch`
// +kubebuilder:printcolumn:name="Reached",type=string,JSONPath=`.status.progress`
// +kubebuilder:printcolumn:name="Capacity",type=string,JSONPath=`.status.capacity`
// +kubebuilder:printcolumn:name="Usable",type=string,JSONPath=`.status.usable`
// +kubebuilder:printcolumn:name="Used",type=string,JSONPath=`.status.used`
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
// +kubebuilder:printcolumn:name="Compute",type=integer,priority=1,JSONPath=`.status.computeNodes.serving`
// +kubebuilder:printcolumn:name="Missing",type=integer,priority=1,JSONPath=`.status.rebalance.missingCopies`
// +kubebuilder:printcolumn:name="Surplus",type=integer,priority=1,JSONPath=`.status.rebalance.surplusCopies`
// +kubebuilder:printcolumn:name="Message",type=string,priority=1,JSONPath=`.status.conditions[?(@.type=="Ready")].message`
type ImageRepository struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitzero"`

	// spec selects the nodes and configures their agents. It may be empty.
	// +optional
	// +kubebuilder:default={}
	Spec ImageRepositorySpec `json:"spec,omitzero"`

	// status describes the pool.
	// +optional
	Status ImageRepositoryStatus `json:"status,omitzero"`
}

// ImageRepositorySpec selects the nodes and configures their agents.
type ImageRepositorySpec struct {
	// nodeSelector is matched against the labels of Nodes. Without it, every node that runs an agent is selected.
	// A node belongs to one repository, and stays with it for as long as it is selected.
	// +optional
	NodeSelector *metav1.LabelSelector `json:"nodeSelector,omitempty"`

	// storageNodeSelector says which of the selected nodes keep copies of chunks. Without it, all do. The others are compute
	// nodes: they run instances, and come and go without moving any data.
	// +optional
	StorageNodeSelector *metav1.LabelSelector `json:"storageNodeSelector,omitempty"`

	// chunkSize is the unit in which images are stored and fetched: a power of two from 4Ki to 4Mi. It is immutable.
	// +optional
	// +kubebuilder:default="256Ki"
	// +kubebuilder:validation:XValidation:rule="quantity(string(self)).isInteger() && quantity(string(self)).asInteger() in [4096, 8192, 16384, 32768, 65536, 131072, 262144, 524288, 1048576, 2097152, 4194304]",message="must be a power of two from 4Ki to 4Mi"
	// +kubebuilder:validation:XValidation:rule="quantity(string(self)).compareTo(quantity(string(oldSelf))) == 0",message="chunkSize is immutable"
	ChunkSize *resource.Quantity `json:"chunkSize,omitempty"`

	// copies is the number of nodes that keep each chunk. A pool with fewer nodes keeps one copy on each.
	// +optional
	// +kubebuilder:default=2
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=8
	Copies int32 `json:"copies,omitempty"`

	// placement says how the copies are spread.
	// +optional
	// +kubebuilder:default={}
	Placement Placement `json:"placement,omitzero"`

	// rebalance says how fast copies move, and when a node is given up.
	// +optional
	// +kubebuilder:default={}
	Rebalance Rebalance `json:"rebalance,omitzero"`

	// deletionGrace is how long the chunks of a deleted image stay on the nodes.
	// +optional
	// +kubebuilder:default="1m"
	// +kubebuilder:validation:Type=string
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="duration(self) >= duration('1s')",message="must be a duration such as 1m, and at least 1s"
	DeletionGrace *metav1.Duration `json:"deletionGrace,omitempty"`

	// keepFreePercent of each data folder's file system is left to the rest of the node. Keep it at or above the
	// kubelet's thresholds for eviction, unless the folder has a disk of its own.
	// +optional
	// +kubebuilder:default=15
	// +kubebuilder:validation:Minimum=0
	// +kubebuilder:validation:Maximum=90
	KeepFreePercent *int32 `json:"keepFreePercent,omitempty"`

	// readTimeout is how long a read waits while no copy of its chunk is in reach, before it fails.
	// +optional
	// +kubebuilder:default="2m"
	// +kubebuilder:validation:Type=string
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="duration(self) >= duration('1s')",message="must be a duration such as 2m, and at least 1s"
	ReadTimeout *metav1.Duration `json:"readTimeout,omitempty"`

	// scrubInterval is the pause between two readings of all that a node stores, which find the damage that no guest does.
	// +optional
	// +kubebuilder:default="168h"
	// +kubebuilder:validation:Type=string
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="duration(self) >= duration('1s')",message="must be a duration such as 168h, and at least 1s"
	ScrubInterval *metav1.Duration `json:"scrubInterval,omitempty"`

	// cache bounds what each node keeps of the chunks that it has read.
	// +optional
	// +kubebuilder:default={}
	Cache NodeCache `json:"cache,omitzero"`

	// writeCache configures the non-volatile cache through which each node's volumes write.
	// +optional
	// +kubebuilder:default={}
	WriteCache WriteCache `json:"writeCache,omitzero"`

	// disk describes the nodes' drives.
	// +optional
	// +kubebuilder:default={}
	Disk Disk `json:"disk,omitzero"`

	// mountNamespaces lists the namespaces whose images may be mounted as file systems. Mounting lets the node's
	// kernel parse the image, so name only namespaces that you trust. By default there is none.
	// +optional
	// +listType=set
	// +kubebuilder:validation:MaxItems=1024
	MountNamespaces []NamespaceName `json:"mountNamespaces,omitempty"`

	// objectStore is a bucket that keeps every image of the pool. A new image is then Ready once it is there, and chunks
	// that no node has come back from it. It can be added to a running pool.
	// +optional
	ObjectStore *ObjectStore `json:"objectStore,omitempty"`

	// adoptFrom lists the buckets of other pools from which DiskImages may adopt images.
	// +optional
	// +listType=map
	// +listMapKey=name
	// +kubebuilder:validation:MaxItems=16
	AdoptFrom []AdoptionSource `json:"adoptFrom,omitempty"`
}

// NodeCache bounds what a node keeps of the chunks that it has read.
type NodeCache struct {
	// size bounds the decompressed chunks in the node cache's file, beside the copies that are placed on the node. The
	// kernel decides how much of that file stays in memory.
	// +optional
	// +kubebuilder:default="10Gi"
	// +kubebuilder:validation:XValidation:rule="!quantity(string(self)).isLessThan(quantity('0')) && !quantity(string(self)).isGreaterThan(quantity('1Pi'))",message="must be from 0 to 1Pi"
	Size *resource.Quantity `json:"size,omitempty"`

	// memory is the part of size that is kept for the most recently used chunks, whatever the eviction policy says. At most
	// half of size is kept so. It is taken from the agent's heap only while the file is smaller than this or cannot be written.
	// +optional
	// +kubebuilder:default="1Gi"
	// +kubebuilder:validation:XValidation:rule="!quantity(string(self)).isLessThan(quantity('0')) && !quantity(string(self)).isGreaterThan(quantity('1Pi'))",message="must be from 0 to 1Pi"
	Memory *resource.Quantity `json:"memory,omitempty"`

	// eviction chooses the chunks that leave the disk when the cache is full.
	// +optional
	// +kubebuilder:default=WTinyLFU
	Eviction EvictionPolicy `json:"eviction,omitempty"`

	// ttl is how long an unused chunk stays on disk, such as 72h. Without it, a chunk stays until it is evicted.
	// +optional
	// +kubebuilder:validation:Type=string
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="duration(self) >= duration('0s')",message="must be a duration such as 72h, and not negative"
	TTL *metav1.Duration `json:"ttl,omitempty"`
}

// EvictionPolicy names a policy of the node cache.
// +kubebuilder:validation:Enum=LRU;LFU;WTinyLFU
type EvictionPolicy string

// The policies of the node cache.
const (
	EvictLRU      EvictionPolicy = "LRU"
	EvictLFU      EvictionPolicy = "LFU"
	EvictWTinyLFU EvictionPolicy = "WTinyLFU"
)

// ImageRepositoryStatus describes the pool.
type ImageRepositoryStatus struct {
	Observation `json:",inline"`

	// poolID is the random identity that agents stamp on their data.
	// +optional
	PoolID string `json:"poolID,omitempty"`

	// epoch counts the pool's placements. It rises when a storing node joins or leaves, or a capacity, a zone, the strategy or
	// copies changes.
	// +optional
	Epoch int64 `json:"epoch,omitempty"`

	// progress is the number of nodes that hold every copy that this epoch places on them, out of all, as in "2/3".
	// +optional
	Progress string `json:"progress,omitempty"`

	// rebalance counts the copies that have yet to move.
	// +optional
	Rebalance RebalanceProgress `json:"rebalance,omitzero"`

	// writes sums up the write caches of the nodes.
	// +optional
	Writes WriteSummary `json:"writes,omitzero"`

	// capacity is the sum of the capacities in the placement.
	// +optional
	Capacity *resource.Quantity `json:"capacity,omitempty"`

	// usable is the part of capacity that copies can fill. It is less if a node or a zone is so large that the others
	// cannot hold the further copies of its chunks.
	// +optional
	Usable *resource.Quantity `json:"usable,omitempty"`

	// used is the space that all copies take.
	// +optional
	Used *resource.Quantity `json:"used,omitempty"`

	// nodes lists the nodes in the placement.
	// +optional
	// +listType=atomic
	Nodes []NodeShare `json:"nodes,omitempty"`

	// computeNodes counts the nodes that store nothing. It is absent if there are none.
	// +optional
	ComputeNodes ComputeNodes `json:"computeNodes,omitzero"`

	// unclaimedImages lists up to 32 images whose DiskImages have gone without a tombstone. Their chunks are kept.
	// +optional
	// +listType=atomic
	UnclaimedImages []UnclaimedImage `json:"unclaimedImages,omitempty"`

	// objectStore describes the bucket, if the spec names one.
	// +optional
	ObjectStore *ObjectStoreStatus `json:"objectStore,omitempty"`

	// layoutWantedFrom names the node whose agent is asked for a placement that the API server has lost.
	// +optional
	LayoutWantedFrom string `json:"layoutWantedFrom,omitempty"`
}

// ImageRepositoryList is a list of ImageRepositories.
// +kubebuilder:object:root=true
type ImageRepositoryList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitzero"`
	Items           []ImageRepository `json:"items"`
}
