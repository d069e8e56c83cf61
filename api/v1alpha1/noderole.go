package v1alpha1

// NodeRole says whether a node keeps copies of its repository's chunks.
// +kubebuilder:validation:Enum=Storage;Compute
type NodeRole string

// The values of NodeRole.
const (
	// RoleStorage is that of a node which is to keep copies, or may still have some.
	RoleStorage NodeRole = "Storage"
	// RoleCompute is that of a node which runs instances and has no copies.
	RoleCompute NodeRole = "Compute"
)

// ConditionProtected is present while a StorageNode holds something that would be lost with it, and says whether its Node is
// marked so that autoscalers leave it alone.
const ConditionProtected = "Protected"

// ConditionCleanUpBlocked is present while an ImageRepository cannot tell its agents what is in use, so that they delete nothing.
const ConditionCleanUpBlocked = "CleanUpBlocked"

// ComputeNodes counts the nodes of a repository that store nothing.
type ComputeNodes struct {
	// total includes those that are joining or away.
	Total int32 `json:"total"`

	// serving counts those that can run instances.
	Serving int32 `json:"serving"`
}
