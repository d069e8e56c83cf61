package local

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

// rootsInterval is how often the roots are gathered while there is no new tombstone.
const rootsInterval = 5 * time.Second

// supplyRoots keeps State.Roots current until ctx ends. Without them no agent deletes anything.
func (p *Pool) supplyRoots(ctx context.Context) {
	imports := map[int][]pool.Import{} // as each node last reported them
	var gathered time.Time
	for failing := false; wake.Sleep(ctx, followInterval); {
		c, err := p.read()
		if err != nil || c.State.Roots != nil && time.Since(gathered) < rootsInterval {
			continue // the agents complain of an error
		}
		gathered = time.Now()
		err = p.gatherRoots(ctx, c.State.Tombstones, imports)
		if err != nil && !failing && ctx.Err() == nil {
			slog.Warn("Could not gather what the pool uses, so nothing is deleted", "error", err)
		}
		failing = err != nil
	}
}

// gatherRoots writes the roots, unless the pool has got a tombstone beyond the given ones meanwhile.
func (p *Pool) gatherRoots(ctx context.Context, tombstones pool.Tombstones, imports map[int][]pool.Import) error {
	reports, err := p.PromptReports(ctx)
	if err != nil {
		return err
	}
	volumes, err := p.placedVolumes(reports)
	if err != nil {
		return err
	}
	var digests []image.Digest
	for _, v := range volumes {
		digests = append(digests, v.spec.Image)
	}
	for node, r := range reports {
		if answered(r) {
			imports[node] = r.Imports
		}
		for _, imported := range imports[node] {
			if !slices.Contains(tombstones, imported.ImageID) {
				digests = append(digests, imported.Digest)
			}
		}
	}
	return p.update(func(c *contents) error {
		for _, img := range c.State.Images {
			digests = append(digests, img.Digest)
		}
		roots := pool.NewRoots(digests)
		if !slices.Equal(c.State.Tombstones, tombstones) || c.State.Roots != nil && slices.Equal(roots.Digests, c.State.Roots.Digests) {
			return errUnchanged
		}
		c.State.Roots = roots
		return nil
	})
}

// addImage makes an image usable, and one of the roots in the same step.
func (c *contents) addImage(img pool.Image) {
	c.State.Images = append(c.State.Images, img)
	if c.State.Roots != nil {
		c.State.Roots = pool.NewRoots(append(c.State.Roots.Digests, img.Digest))
	}
}
