// Package copies puts chunks where placement wants them. A [Writer] sends those of a new image to their owners. When
// placement changes, each node's [Mover] fetches the copies that the node has gained, and drops those that it has lost
// once their new owners vouch for them.
package copies

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/paceline-io/paceline/agent/internal/fetch"
	"github.com/paceline-io/paceline/agent/internal/members"
	"github.com/paceline-io/paceline/agent/internal/store"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	movesInFlight = 8
	// While guests have drawn on peers within busyFor, copies move at one part in busySlowdown of the rate.
	busyFor      = time.Second
	busySlowdown = 10
)

// ErrMoved ends work for a layout that is no longer the node's.
var ErrMoved = errors.New("the placement has changed again")

// Mover moves copies to and from one node, at the pool's rate. Backfill and HandOver may run beside each other, and
// each from one goroutine.
type Mover struct {
	store   *store.Store
	fetcher *fetch.Fetcher
	members *members.Members
	limiter *rate.Limiter

	missing, surplus atomic.Int64
	backfills        backfills

	mu      sync.Mutex
	fetched int64     // what guests had drawn from peers when that was last seen to change
	busyAt  time.Time // when that was
}

// NewMover returns a node's mover.
func NewMover(s *store.Store, f *fetch.Fetcher, m *members.Members) *Mover {
	return &Mover{store: s, fetcher: f, members: m, limiter: rate.NewLimiter(rate.Inf, image.MaxStoredSize)}
}

// Progress returns the copies that the node has yet to fetch, and to drop.
func (m *Mover) Progress() pool.Rebalance {
	return pool.Rebalance{Missing: m.missing.Load(), Surplus: m.surplus.Load()}
}

// pace waits until so many bytes may have been moved.
func (m *Mover) pace(ctx context.Context, bytes int) error {
	limit := rate.Inf
	if perSecond := m.members.State().Settings.RebalanceBytesPerSecond; perSecond > 0 {
		if limit = rate.Limit(perSecond); m.busy() {
			limit /= busySlowdown
		}
	}
	m.limiter.SetLimit(limit)
	return m.limiter.WaitN(ctx, min(bytes, m.limiter.Burst()))
}

func (m *Mover) busy() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if fetched := m.fetcher.FetchedBytes(); fetched != m.fetched {
		m.fetched, m.busyAt = fetched, time.Now()
	}
	return time.Since(m.busyAt) < busyFor
}

// current fails once the node has another layout.
func (m *Mover) current(ctx context.Context, layout pool.Layout) error {
	if m.members.State().Layout != layout {
		return ErrMoved
	}
	return ctx.Err()
}

// Walk visits every page and chunk of an image, as image.Manifest.Walk does, and leaves guests' caches as they are.
func Walk(ctx context.Context, root image.Digest, f *fetch.Fetcher, visit func(index int64, digest image.Digest) error) error {
	manifest, err := image.OpenManifest(ctx, root, f.ManifestPage)
	if err != nil {
		return err
	}
	return manifest.Walk(ctx, visit)
}
