package copies

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/paceline-io/paceline/agent/internal/fetch"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

// stagger is the time between the starts of two nodes' backfills. All nodes hear of an image or an epoch at once, and would
// otherwise queue for the same manifest pages in front of the guests that need them.
const stagger = 5 * time.Millisecond

// Missing is why a node still lacks copies of an image.
type Missing struct {
	// Lost counts the chunks that no node has. A page of the manifest counts as one, and hides those below it.
	Lost int64
	Err  error
}

// Backfill fetches every chunk and page of the images that the layout places on the node and that the store lacks.
// What cannot be had does not keep the rest from being fetched. It returns the images that are still short.
func (m *Mover) Backfill(ctx context.Context, layout pool.Layout, roots []image.Digest) map[image.Digest]Missing {
	if len(roots) > 0 {
		wake.Sleep(ctx, time.Duration(layout.Position(m.members.Self()))*stagger)
	}
	// Counting first gives the progress an end.
	lacking, total := map[image.Digest]int64{}, int64(0)
	for _, root := range roots {
		var n int64
		if err := m.eachLacking(ctx, layout, root, func(image.Digest) { n++ }); n > 0 || err != nil {
			lacking[root], total = n, total+n
		}
	}
	m.missing.Store(total)

	short := map[image.Digest]Missing{}
	for _, root := range roots {
		if counted, lacks := lacking[root]; lacks {
			if shortfall := m.backfill(ctx, layout, root, counted); shortfall.Err != nil {
				short[root] = shortfall
			}
		}
	}
	return short
}

func (m *Mover) backfill(ctx context.Context, layout pool.Layout, root image.Digest, counted int64) Missing {
	var fetches errgroup.Group
	fetches.SetLimit(movesInFlight)
	var tried int64
	var lost atomic.Int64
	err := m.eachLacking(ctx, layout, root, func(digest image.Digest) {
		if tried++; tried > counted {
			m.missing.Add(1)
		}
		fetches.Go(func() error {
			stored, err := m.fetcher.GetEncoded(ctx, digest)
			if errors.Is(err, fetch.ErrLost) {
				lost.Add(1)
			}
			if err == nil {
				err = m.store.Put(digest, stored)
			}
			if err != nil {
				return err
			}
			m.missing.Add(-1)
			return m.pace(ctx, len(stored))
		})
	})
	if errors.Is(err, fetch.ErrLost) {
		lost.Add(1)
	} else if err == nil && tried < counted { // an earlier image had the same chunks
		m.missing.Add(tried - counted)
	}
	err = errors.Join(err, fetches.Wait())
	return Missing{Lost: lost.Load(), Err: err}
}

func (m *Mover) eachLacking(ctx context.Context, layout pool.Layout, root image.Digest, visit func(image.Digest)) error {
	if err := m.current(ctx, layout); err != nil {
		return err
	}
	return Walk(ctx, root, m.fetcher, func(_ int64, digest image.Digest) error {
		if slices.Contains(layout.Owners(digest.Key()), m.members.Self()) && m.store.Lacks(digest) {
			visit(digest)
		}
		return m.current(ctx, layout)
	})
}
