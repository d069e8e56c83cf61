package agent

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync/atomic"

	"github.com/paceline-io/paceline/agent/internal/copies"
	"github.com/paceline-io/paceline/internal/base/record"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

// resets empties caches and deletes profiles when an image asks for it. What has been done is kept on disk, so a node
// that was away catches up and a restart repeats nothing.
type resets struct {
	agent *Agent
	wake  wake.Signal
	done  atomic.Pointer[map[string]pool.Reset] // by image ID, without the images never reset
}

func openResets(a *Agent) (*resets, error) {
	r := &resets{agent: a, wake: wake.NewSignal()}
	done, err := recall[map[string]pool.Reset](a, resetsFile)
	r.done.Store(&done)
	return r, err
}

func (r *resets) report() map[string]pool.Reset {
	report, done := map[string]pool.Reset{}, *r.done.Load()
	for _, img := range r.agent.members.State().Images {
		report[img.ID] = done[img.ID]
	}
	return report
}

func (r *resets) run(ctx context.Context) error {
	images := r.agent.members.State().Images
	r.agent.profiles.DropReset()
	if err := r.agent.profiles.Save(); err != nil {
		return err
	}

	var errs []error
	before, done := *r.done.Load(), map[string]pool.Reset{}
	for _, img := range images {
		reset := img.Reset
		if reset.Caches != before[img.ID].Caches {
			if err := r.emptyCaches(ctx, img.Digest); err != nil {
				errs = append(errs, fmt.Errorf("emptying the caches of image %s/%s: %w", img.Namespace, img.Name, err))
				reset.Caches = before[img.ID].Caches
			}
		}
		if reset != (pool.Reset{}) {
			done[img.ID] = reset
		}
	}
	if !maps.Equal(done, before) {
		if err := record.Write(r.agent.disk, resetsFile, done); err != nil {
			return err
		}
		r.done.Store(&done)
	}
	return errors.Join(errs...)
}

func (r *resets) emptyCaches(ctx context.Context, root image.Digest) error {
	fetcher := r.agent.fetcher
	var pages []image.Digest // forgotten last, since the walk reads them
	err := copies.Walk(ctx, root, fetcher, func(index int64, digest image.Digest) error {
		if index < 0 {
			pages = append(pages, digest)
			return nil
		}
		return fetcher.Forget(digest)
	})
	for _, page := range pages {
		err = errors.Join(err, fetcher.Forget(page))
	}
	return err
}
