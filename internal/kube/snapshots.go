package kube

import (
	"strings"

	"github.com/paceline-io/paceline/api/v1alpha1"
)

// The CSI driver keeps a DiskImage in the operator's namespace for each snapshot, and for each clone of a claim. These
// start their names.
const (
	SnapshotPrefix = "snapshot-"
	ClonePrefix    = "clone-"
)

// OwnerAnnotation on such a DiskImage holds the namespace and name of its VolumeSnapshot, or of the claim that is the clone.
const OwnerAnnotation = "paceline.io/owner"

// VolumeHandle returns the volume that a DiskImage of the driver's is made from, and "" for a DiskImage of any other kind.
func VolumeHandle(diskImage *v1alpha1.DiskImage) string {
	if source := diskImage.Spec.Source.Volume; source != nil {
		return source.VolumeHandle
	}
	return ""
}

// IsSnapshot reports whether a DiskImage of the operator's namespace stands for a snapshot that has not been deleted.
func IsSnapshot(diskImage *v1alpha1.DiskImage) bool {
	return VolumeHandle(diskImage) != "" && strings.HasPrefix(diskImage.Name, SnapshotPrefix) && diskImage.DeletionTimestamp == nil
}
