// Package boot follows one instance from the creation of its volume until it is ready. It records what the instance
// reads, prefetches what others have read, and measures what that saved.
package boot

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/paceline-io/paceline/agent/internal/fetch"
	"github.com/paceline-io/paceline/agent/internal/members"
	"github.com/paceline-io/paceline/agent/internal/profiles"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
	"github.com/paceline-io/paceline/pkg/prefetch"
)

const (
	// timeLimit ends the recording and prefetching of an instance that does not become ready.
	timeLimit = 5 * time.Minute
	// window bounds an instance's prefetches in flight.
	window = 8
)

// Node is what the boots of one node share.
type Node struct {
	Fetcher *fetch.Fetcher
	Members *members.Members
	Views   *profiles.Views
}

// Boot is safe for concurrent use.
type Boot struct {
	node     Node
	manifest *image.Manifest
	began    time.Time
	since    time.Time // what the node had before then is warm

	// These are nil with prefetch off.
	scheduler *prefetch.Scheduler
	hints     fetch.Hints
	recorder  *recorder

	stop    context.CancelFunc
	running sync.WaitGroup
	over    atomic.Bool

	mu      sync.Mutex
	read    map[int64]struct{}
	figures pool.Boot
}

// Start begins a boot. Its clock runs from began, and since is when its rollout reached the node.
func Start(node Node, spec pool.VolumeSpec, manifest *image.Manifest, began, since time.Time) *Boot {
	ctx, stop := context.WithTimeout(context.Background(), timeLimit)
	b := &Boot{node: node, manifest: manifest, began: began, since: since, stop: stop, read: map[int64]struct{}{}}
	context.AfterFunc(ctx, func() { b.over.Store(true) })
	if !spec.Prefetch.Enabled {
		return b
	}

	state := node.Members.State()
	key := profiles.Key(state, spec.Image, spec.Namespace, spec.Prefetch.Profile)
	b.scheduler = prefetch.NewScheduler()
	follower := node.Views.Follow(key, prefetch.Threshold(spec.Prefetch.ThresholdPercent), b.scheduler.Offer)
	b.hints = follower
	b.recorder = newRecorder(node.Members, follower, profiles.Owners(state, key))
	b.running.Go(func() { b.recorder.run(ctx) })
	b.running.Go(func() {
		defer follower.Close()
		b.scheduler.Run(ctx, window, b.prefetch)
	})
	return b
}

// Over reports whether the boot has ended, after which reads need not go through it.
func (b *Boot) Over() bool { return b.over.Load() }

// Read returns a chunk that the instance asks for. Only what comes through here is recorded: counting what was
// merely prefetched would let the profile confirm itself.
func (b *Boot) Read(ctx context.Context, index int64, digest image.Digest) ([]byte, error) {
	first := b.firstRead(index)
	if first && b.scheduler != nil {
		b.scheduler.Skip(index)
		b.recorder.add(index)
	}

	plain, ok := b.node.Fetcher.InMemory(digest)
	var waited time.Duration
	if !ok {
		// Waiting for a chunk that is on its way adds no work, so the prefetcher need not give way to that.
		if b.scheduler != nil && !b.node.Fetcher.Underway(digest) {
			defer b.scheduler.Yield()()
		}
		asked := time.Now()
		var err error
		if plain, err = b.node.Fetcher.Get(ctx, digest, b.hints); err != nil {
			return nil, err
		}
		waited = time.Since(asked)
	}
	if first {
		b.count(digest, waited)
	}
	return plain, nil
}

func (b *Boot) firstRead(index int64) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if _, again := b.read[index]; again || len(b.read) == prefetch.MaxChunks {
		return false
	}
	b.read[index] = struct{}{}
	return true
}

// count books the instance's first read of a chunk. A prefetch is credited to the first instance on the node that
// reads its chunk: without prefetch, that one would have fetched it for the others.
func (b *Boot) count(digest image.Digest, waited time.Duration) {
	arrival, first := b.node.Fetcher.Claim(digest)
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case arrival.At.Before(b.since):
		b.figures.Local++
		b.figures.Warm++
	case first && arrival.Prefetched:
		b.figures.Hits++
		b.figures.Avoided += max(0, arrival.Cost-waited)
	case first && arrival.Remote:
		b.figures.OnDemand++
	default:
		b.figures.Local++
	}
}

func (b *Boot) prefetch(ctx context.Context, index int64) {
	if index < 0 || index >= b.manifest.Chunks() {
		return
	}
	digest, err := b.manifest.Lookup(ctx, index)
	if err != nil || digest.IsZero() || !b.node.Fetcher.Prefetch(ctx, digest, b.hints) {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.figures.Prefetched++
}

// End stops the clock, and returns the boot's figures once the profile has had the last of its accesses.
func (b *Boot) End() pool.Boot {
	duration := time.Since(b.began)
	b.over.Store(true)
	b.stop()
	b.running.Wait()

	b.mu.Lock()
	defer b.mu.Unlock()
	if b.figures.Duration == 0 {
		b.figures.Duration = duration
	}
	return b.figures
}
