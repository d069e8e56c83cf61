package fetch

import (
	"context"
	"sync"
	"time"

	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	// queueTarget is how many prefetches a node keeps on its link and processors, and so what a demand read can expect
	// to queue behind there.
	queueTarget = 4
	// Prefetches also queue on their peers' links, so that few leave much of the node's own idle. While no read misses
	// and a prefetch spends less than queueDelay on links and processors, the target grows by one in growthStep
	// prefetches, up to maxQueueTarget.
	maxQueueTarget = 16
	growthStep     = 8
	queueDelay     = 10 * time.Millisecond
	// MaxWindow bounds a node's prefetches in flight, most of which then wait at other nodes' disks.
	MaxWindow = 64
	// The window shrinks while prefetches take longer than slowPrefetch, or those at a slow disk would run into timeouts.
	slowPrefetch = backgroundHedge / 4
	// backgroundLimit is shared out equally among the prefetches that the window allows.
	backgroundLimit = 1 << 20
)

// prefetchWindow decides how many prefetches a node has in flight. One that a peer holds, while it waits for a disk,
// is in no demand read's way. By Little's law, the window is the queue target divided by the share of a prefetch's time
// that is spent elsewhere.
type prefetchWindow struct {
	mu         sync.Mutex
	took, held time.Duration // moving averages
	growth     int           // of the queue target, in parts of growthStep
}

func (w *prefetchWindow) observe(took, held time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.took += (took - w.took) / 16
	w.held += (min(held, took) - w.held) / 16
	if w.took-w.held < queueDelay {
		w.growth = min(w.growth+1, (maxQueueTarget-queueTarget)*growthStep)
	} else {
		w.growth = max(w.growth-1, 0)
	}
}

// miss notes a demand fetch, after which more are likely.
func (w *prefetchWindow) miss() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.growth /= 2
}

func (w *prefetchWindow) size() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	wanted := time.Duration(queueTarget+w.growth/growthStep) * w.took / max(1, w.took-w.held)
	allowed := MaxWindow * slowPrefetch / max(w.took, slowPrefetch)
	return int(max(queueTarget, min(wanted, allowed)))
}

// Window returns how many prefetches the node may have in flight now. Any more wait their turn.
func (f *Fetcher) Window() int { return f.window.size() }

// Prefetch brings a chunk into memory, behind any demand reads. It reports whether this call fetched the chunk, as
// opposed to finding it cached or on its way.
func (f *Fetcher) Prefetch(ctx context.Context, digest image.Digest, hints Hints) bool {
	share := backgroundLimit / int64(f.window.size())
	if f.background.Acquire(ctx, share) != nil {
		return false
	}
	defer f.background.Release(share)
	if f.Has(digest) {
		return false
	}
	began := time.Now()
	fl, first := f.joinOrStart(ctx, digest, peer.Prefetch, hints)
	if f.await(ctx, fl, nil) != nil || !first || fl.cached {
		return false
	}
	f.window.observe(time.Since(began), fl.held)
	return true
}
