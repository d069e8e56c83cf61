package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// The types of conditions. The pages under docs/resources list their reasons.
const (
	// ConditionReady is on every kind, and says whether the object can be used.
	ConditionReady = "Ready"
	// ConditionEpochReached says whether a StorageNode, or every node of an ImageRepository, holds each copy that the
	// current placement gives it.
	ConditionEpochReached = "EpochReached"
	// ConditionFair says whether an ImageRepository can fill every node in proportion to its capacity.
	ConditionFair = "Fair"
	// ConditionSafeToRemove is present while a StorageNode is drained, leaving or lost, and says whether the pool can do
	// without it.
	ConditionSafeToRemove = "SafeToRemove"
	// ConditionDegraded is present while background work keeps failing on a StorageNode.
	ConditionDegraded = "Degraded"
	// ConditionIntact says whether some copy of every chunk of a DiskImage is left, as far as agents know.
	ConditionIntact = "Intact"
	// ConditionInObjectStore says whether the repository's bucket alone has all of a DiskImage, or every image of an
	// ImageRepository, unclaimed ones too. It is absent without a bucket.
	ConditionInObjectStore = "InObjectStore"
	// ConditionConflict is present while more than one ImageRepository selects a node.
	ConditionConflict = "Conflict"
	// ConditionStalled is present while the operator has stopped trying and waits for someone to act.
	ConditionStalled = "Stalled"
	// ConditionBooted says whether the boot figures of a MultiDeployment cover all its present pods.
	ConditionBooted = "Booted"
)

// Observation is the part of status that every kind has.
type Observation struct {
	// observedGeneration is the generation of the spec that the operator last acted on.
	// +optional
	ObservedGeneration int64 `json:"observedGeneration,omitempty"`

	// conditions describe the object's state. Ready says whether it can be used, and if not, why.
	// +optional
	// +listType=map
	// +listMapKey=type
	Conditions []metav1.Condition `json:"conditions,omitempty"`
}

// Observation returns the conditions and the generation that they describe.
func (r *ImageRepository) Observation() *Observation { return &r.Status.Observation }

// Observation returns the conditions and the generation that they describe.
func (n *StorageNode) Observation() *Observation { return &n.Status.Observation }

// Observation returns the conditions and the generation that they describe.
func (i *DiskImage) Observation() *Observation { return &i.Status.Observation }

// Observation returns the conditions and the generation that they describe.
func (d *MultiDeployment) Observation() *Observation { return &d.Status.Observation }
