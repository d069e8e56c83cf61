package agent_test

import (
	"slices"
	"testing"

	"github.com/paceline-io/paceline/internal/pool"
)

func TestNoVolumeIsMadeOfAnImageThatTheAgentHasWithdrawn(t *testing.T) {
	inPool(t, 2, func(p *testPool) {
		digest := p.importImage(content(1, 4))
		img := p.state.Images[0]
		create := func(id string) error {
			return p.agents[0].CreateVolume(p.Context(), pool.VolumeSpec{ID: id, Image: digest, ImageName: img.Namespace + "/" + img.Name, Namespace: "ns"})
		}
		p.ok(create("early"))

		deleting := img
		deleting.Deleting = true
		p.state.Images = []pool.Image{deleting}
		p.apply()
		if got := p.agents[0].Report().Withdrawn; !slices.Equal(got, []string{img.ID}) {
			p.Errorf("the agent has withdrawn %v", got)
		}
		p.ok(create("early")) // a call may be repeated
		if create("late") == nil {
			p.Error("a volume was made of an image that is being deleted")
		}
		p.deleteImage(img.ID)
		if create("later") == nil {
			p.Error("a volume was made of an image that has a tombstone")
		}

		img.ID = "again"
		p.state.Images = []pool.Image{img}
		p.apply()
		p.ok(create("anew"))
	})
}
