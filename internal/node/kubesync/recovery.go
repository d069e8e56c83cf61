package kubesync

import (
	"encoding/json"
	"slices"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
)

// gaps is what the API server lacks and agents may remember, as after it was restored from a backup.
type gaps struct {
	// layout means that the operator asks this agent for its layout.
	layout bool
	// images holds the namespace and name of the repository's DiskImages that have no digest, and may yet find one.
	images map[[2]string]bool
}

func (v *view) gapsFor(node string) gaps {
	self := v.nodes.get("", node)
	if self == nil {
		return gaps{}
	}
	repository := v.repositories.get("", self.Status.Repository)
	g := gaps{layout: repository != nil && repository.Status.LayoutWantedFrom == node, images: map[[2]string]bool{}}
	for diskImage := range v.images.all() {
		if diskImage.Spec.Repository == self.Status.Repository && diskImage.Status.Digest == "" && !diskImage.Status.ObjectStore.Searched {
			g.images[[2]string{diskImage.Namespace, diskImage.Name}] = true
		}
	}
	return g
}

// fill adds the layout to a status if that is wanted, and cuts the unclaimed images down to those that matter most.
func (g gaps) fill(status *v1alpha1.AgentStatus, layout pool.Layout) {
	if g.layout {
		text, _ := json.Marshal(layout) // it was read from JSON
		status.Layout = string(text)
	}
	rank := func(img v1alpha1.UnclaimedImage) int {
		if g.images[[2]string{img.Namespace, img.Name}] {
			return 0
		}
		return 1
	}
	slices.SortStableFunc(status.UnclaimedImages, func(a, b v1alpha1.UnclaimedImage) int { return rank(a) - rank(b) })
	status.UnclaimedImages = status.UnclaimedImages[:min(len(status.UnclaimedImages), kube.MaxUnclaimed)]
}
