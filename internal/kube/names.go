// Package kube is what the operator and the agents agree on in a cluster: the names of objects, their keys and
// labels, and the translation between the API's resources and package pool.
package kube

// Labels that the operator sets.
const (
	// RepositoryLabel holds the name of an ImageRepository. It is on the repository's ConfigMap and Secret, and on
	// each Node that can run pods from its images.
	RepositoryLabel = "paceline.io/repository"
	// RoleLabel is on every Job, Deployment and pod that the operator causes to exist, and on the agents'
	// pods. It watches no others.
	RoleLabel = "paceline.io/role"
	// MultiDeploymentLabel and RolloutLabel are on the pods of a MultiDeployment.
	MultiDeploymentLabel = "paceline.io/multideployment"
	RolloutLabel         = "paceline.io/rollout"
	// ImageUIDLabel is on the Job, pods and Secret of an import.
	ImageUIDLabel = "paceline.io/image-uid"
)

// The values of RoleLabel.
const (
	RoleAgent    = "agent"
	RoleImporter = "importer"
	RoleInstance = "instance"
)

// MounterLabel is on the pods of agents that give the legacy mounter no new mounts. It holds the name of the mounter that
// gets them, which in the manifests is MounterName.
const (
	MounterLabel = "paceline.io/mounter"
	MounterName  = "v2"
)

// LegacyMounters is the DaemonSet of the mounters that have no name. The manifests no longer have it, and an upgrade leaves
// it for the operator to retire.
const LegacyMounters = "paceline-mounter"

// Helm leaves an object that a new chart lacks if the live object has HelmPolicyAnnotation with the value HelmKeep.
const (
	HelmPolicyAnnotation = "helm.sh/resource-policy"
	HelmKeep             = "keep"
)

// ImageFinalizer holds a DiskImage until it has no volumes and its tombstone is written.
const ImageFinalizer = "paceline.io/tombstone"

// ClaimFinalizer is on a claim while it may have a volume that no PersistentVolume stands for.
const ClaimFinalizer = "paceline.io/populator"

// The keys of a placement ConfigMap.
const (
	// LayoutKey holds a pool.Layout in JSON.
	LayoutKey = "layout"
	// AuthorityKey holds the certificate of the pool's authority in PEM.
	AuthorityKey = "ca.crt"
)

// PlacementName returns the name of a repository's ConfigMap in the operator's namespace.
func PlacementName(repository string) string { return "paceline-placement-" + repository }

// AuthorityName returns the name of a repository's Secret in the operator's namespace.
func AuthorityName(repository string) string { return "paceline-authority-" + repository }
