package local

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/kube/catalog"
	"github.com/paceline-io/paceline/internal/pool"
)

const (
	// chunksLost is the State of an image of which some chunk has no copy left.
	chunksLost = "ChunksLost"
	// Losses are looked for every lossInterval, and an image's source is read again at most every repairPause.
	lossInterval = 5 * time.Second
	repairPause  = 10 * time.Minute
)

func damaged(img pool.Image, reports []pool.Report) bool {
	return slices.ContainsFunc(reports, func(r pool.Report) bool {
		return slices.ContainsFunc(r.Losses, func(loss pool.Loss) bool { return loss.Image == img.Digest })
	})
}

// repair imports a damaged image again. That can only add to the pool, since chunks are named by their content, and
// the import gets a tombstone afterwards so that whatever the image does not use goes again.
func (p *Pool) repair(ctx context.Context, img pool.Image, location string, options catalog.ImportOptions) error {
	id := rand.Text()
	imported, err := p.send(ctx, id, location, options)
	if err == nil && imported.Digest != img.Digest {
		err = fmt.Errorf("image %q has lost chunks, and the source has other content than it had", img.Name)
	}
	return errors.Join(err, p.writeTombstone(id))
}

// repairLosses does the operator's part for damaged images until ctx ends.
func (p *Pool) repairLosses(ctx context.Context) {
	failed := map[string]time.Time{}
	for wake.Sleep(ctx, lossInterval) {
		reports, _ := p.PromptReports(ctx) // those that answer will do
		c, _ := p.read()                   // the agents complain of that
		_ = p.noteUploads(reports)         // or else the next round does
		for _, img := range c.State.Images {
			location := c.Sources[img.ID]
			if location == "" || !damaged(img, reports) || time.Since(failed[img.ID]) < repairPause {
				continue
			}
			slog.Warn("An image has lost chunks, and is imported again", "image", img.Name)
			if err := p.repair(ctx, img, location, c.SourceOptions[img.ID].forImport()); err != nil && ctx.Err() == nil {
				failed[img.ID] = time.Now()
				slog.Error("Could not repair an image: import it under the same name from a source with its content", "image", img.Name, "error", err)
			}
		}
	}
}
