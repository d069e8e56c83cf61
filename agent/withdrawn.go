package agent

import (
	"sync"

	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

// creations counts, by image, the volumes that are being made and so are in no report yet. The zero value has none.
type creations struct {
	mu     sync.Mutex
	counts map[image.Digest]int
}

func (c *creations) begin(digest image.Digest) (end func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.counts == nil {
		c.counts = map[image.Digest]int{}
	}
	c.counts[digest]++
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.counts[digest]--; c.counts[digest] == 0 {
			delete(c.counts, digest)
		}
	}
}

// withdrawn returns the images that are being deleted, and of which no volume is being made.
func (c *creations) withdrawn(state *pool.State) (ids []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, img := range state.Images {
		if img.Deleting && c.counts[img.Digest] == 0 {
			ids = append(ids, img.ID)
		}
	}
	return ids
}

// hasWithdrawn reports whether the agent may have told its control plane that it makes no more volumes of the image that a
// spec names. The caller may have found the image on offer a moment before.
func (a *Agent) hasWithdrawn(spec pool.VolumeSpec) (withdrawn bool) {
	named := func(img pool.StoredImage) bool {
		return img.Digest == spec.Image && img.Namespace+"/"+img.Name == spec.ImageName
	}
	for _, img := range a.members.State().Images {
		if !named(img.Stored()) {
			continue
		}
		if !img.Deleting {
			return false
		}
		withdrawn = true
	}
	page := a.imageIndex.Page()
	for origin := range page.Buried {
		withdrawn = withdrawn || named(page.Images[origin])
	}
	return withdrawn
}
