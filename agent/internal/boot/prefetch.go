package boot

import (
	"context"
	"time"

	"github.com/paceline-io/paceline/agent/internal/fetch"
	"github.com/paceline-io/paceline/agent/internal/profiles"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
	"github.com/paceline-io/paceline/pkg/prefetch"
)

// startPrefetch records the instance's reads and fetches ahead of them, until ctx ends.
func (b *Boot) startPrefetch(ctx context.Context, spec pool.VolumeSpec) {
	node := b.node
	state := node.Members.State()
	// A node reads from its own disk whatever it has a copy of.
	sameDisk := min(1, float64(state.Layout.Copies)/float64(max(1, len(state.Addresses))))
	options := prefetch.Options{
		ReadAhead:  spec.Prefetch.ReadAhead,
		Contention: func() float64 { return max(sameDisk, node.Fetcher.OwnShare()) },
		Paced:      true,
		Busy:       node.Busy,
		Window:     node.Fetcher.Window,
	}
	if spec.Prefetch.Order == pool.MostAccessed {
		options.Order = prefetch.MostAccessed
	}
	key := profiles.Key(state, spec.Image, spec.Namespace, spec.Prefetch.Profile)
	b.scheduler = prefetch.NewScheduler(options)
	follower := node.Views.Follow(key, prefetch.Threshold(spec.Prefetch.ThresholdPercent), func(hints []prefetch.Hint) {
		b.shared.noteHints(hints)
		b.scheduler.Offer(hints)
	})
	b.hints = follower
	b.recorder = newRecorder(node, follower, profiles.Owners(state, key))
	b.running.Go(func() { b.recorder.run(ctx) })
	b.running.Go(func() { b.followHits(ctx) })
	b.running.Go(func() {
		defer follower.Close()
		b.scheduler.Run(ctx, fetch.MaxWindow, b.prefetch)
	})
}

// noteRead tells the scheduler and the profile of the instance's first read of a chunk, some time ago.
func (b *Boot) noteRead(index int64, ago time.Duration) {
	if b.scheduler == nil {
		return
	}
	hinted := b.scheduler.Read(index)
	b.recorder.add(prefetch.Access{Chunk: index, At: b.profileTime(b.scheduler.Elapsed() - ago)}, hinted)
}

// wait notes that the instance waits for a chunk, until done is called.
func (b *Boot) wait(index int64, digest image.Digest) (done func()) {
	if b.scheduler == nil {
		return func() {}
	}
	arrived, behind := b.scheduler.Wait(index)
	// Waiting for a chunk that is on its way adds no work, so the prefetcher need not give way to that.
	if behind || b.node.Fetcher.InFlight(digest) {
		return arrived
	}
	resume := b.scheduler.Yield()
	return func() {
		resume()
		arrived()
	}
}

func (b *Boot) prefetch(ctx context.Context, index int64) {
	if index < 0 || index >= b.manifest.Chunks() {
		return
	}
	digest, err := b.manifest.Lookup(ctx, index)
	if err != nil || digest.IsZero() {
		return
	}
	fetched := b.node.Fetcher.Prefetch(ctx, digest, b.hints)
	b.shared.offer(index, digest)
	if !fetched {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.tally.figures.Prefetched++
}
