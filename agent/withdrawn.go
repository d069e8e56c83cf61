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
