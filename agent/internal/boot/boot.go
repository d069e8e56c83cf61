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

// timeLimit ends the recording and prefetching of an instance that does not become ready.
const timeLimit = 5 * time.Minute

// Node is what the boots of one node share.
type Node struct {
	Fetcher *fetch.Fetcher
	Members *members.Members
	Views   *profiles.Views
	// Queued is as in agent.Config, and never nil.
	Queued func() time.Duration
	// Busy is as in agent.Config.
	Busy func() bool
}

// Boot is safe for concurrent use.
type Boot struct {
	node     Node
	manifest *image.Manifest
	shared   *sharedChunks
	began    time.Time
	queued   time.Duration // the node's, at the start

	// These are nil with prefetch off.
	scheduler *prefetch.Scheduler
	hints     fetch.Hints
	recorder  *recorder

	stop    context.CancelFunc
	running sync.WaitGroup
	over    atomic.Bool

	mu    sync.Mutex
	read  map[int64]struct{}
	tally tally
}

// Start begins a boot. Its clock runs from began, and since is when its rollout reached the node.
func Start(node Node, spec pool.VolumeSpec, manifest *image.Manifest, mounter Mounter, began, since time.Time) *Boot {
	ctx, stop := context.WithTimeout(context.Background(), timeLimit)
	b := &Boot{
		node: node, manifest: manifest, shared: newSharedChunks(mounter), began: began, queued: node.Queued(),
		tally: tally{since: since, began: began}, stop: stop, read: map[int64]struct{}{},
	}
	context.AfterFunc(ctx, func() { b.over.Store(true) })
	if spec.Prefetch.Enabled {
		b.startPrefetch(ctx, spec)
	}
	return b
}

// Over reports whether the boot has ended, after which reads need not go through it.
func (b *Boot) Over() bool { return b.over.Load() }

// Read reads a part of a chunk for the instance. Only what the instance has read is recorded: counting what
// was merely prefetched would let the profile confirm itself.
func (b *Boot) Read(ctx context.Context, index int64, r fetch.Range) error {
	asked, first := b.record(index)
	if !b.node.Fetcher.ReadCached(r, true) {
		defer b.wait(index, r.Digest)()
		if err := b.node.Fetcher.Read(ctx, r, b.hints); err != nil {
			return err
		}
	}
	if first {
		b.count(r.Digest, asked, time.Now())
	}
	return nil
}

// Hit records a read that the node's caches have answered at once.
func (b *Boot) Hit(index int64, digest image.Digest) {
	if asked, first := b.record(index); first {
		b.count(digest, asked, time.Now())
	}
}

// record tells the profile and the prefetcher of the instance's first read of a chunk.
func (b *Boot) record(index int64) (asked time.Time, first bool) {
	if !b.firstRead(index) {
		return asked, false
	}
	asked = time.Now()
	b.collectHits() // so that the reads stay in order
	b.noteRead(index, 0)
	return asked, true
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

func (b *Boot) count(digest image.Digest, asked, got time.Time) {
	arrival, first := b.node.Fetcher.MarkRead(digest)
	if b.scheduler != nil && first && arrival.Remote && !arrival.Prefetched {
		b.scheduler.Follow(arrival.Relayed)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.tally.count(arrival, first, asked, got)
}

// End stops the clock, and returns the boot's figures once the profile has had the last of its accesses.
func (b *Boot) End() pool.Boot {
	duration, queued := time.Since(b.began), b.node.Queued()-b.queued
	b.collectHits()
	b.over.Store(true)
	b.stop()
	b.running.Wait()

	b.mu.Lock()
	defer b.mu.Unlock()
	return b.tally.end(duration, queued)
}
