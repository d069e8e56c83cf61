package kube

import "github.com/paceline-io/paceline/api/v1alpha1"

// HomeVolumes counts the volumes whose writes are on a node. Its other entries forward to another node, are copies on
// their way, or are about to expire.
func HomeVolumes(volumes []v1alpha1.NodeVolume) (n int) {
	for _, volume := range volumes {
		if volume.Home == "" {
			n++
		}
	}
	return n
}
