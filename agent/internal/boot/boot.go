// Package boot follows one instance from the creation of its volume until it has booted. It records what the instance
// reads, prefetches what others have read, and measures what that saved.
//
// A boot ends when the instance is ready. guest.go has the ends of those whose readiness comes first or says nothing.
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

// timeLimit ends the recording and prefetching of an instance that does not finish its boot. A guest has that long to
// begin, and as long again from then.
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
	limit   *time.Timer
	// over says that reads are no longer followed, and ended that this is not just because the time ran out.
	over, ended atomic.Bool

	mu       sync.Mutex
	deadline time.Time // when limit fires
	read     map[int64]struct{}
	tally    tally
	activity activity
	guest    *guest // nil while readiness would end the boot
}

// Start begins a boot. Its clock runs from began, and since is when its rollout reached the node.
func Start(node Node, spec pool.VolumeSpec, manifest *image.Manifest, mounter Mounter, began, since time.Time) *Boot {
	ctx, stop := context.WithCancel(context.Background())
	b := &Boot{
		node: node, manifest: manifest, shared: newSharedChunks(mounter), began: began, queued: node.Queued(),
		tally: tally{since: since}, stop: stop, read: map[int64]struct{}{},
		activity: newActivity(manifest.Chunks(), manifest.ChunkSize()), deadline: time.Now().Add(timeLimit), limit: time.AfterFunc(timeLimit, stop),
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
		if first {
			defer b.holdQuiet()()
		}
		if err := b.node.Fetcher.Read(ctx, r, b.hints); err != nil {
			return err
		}
	}
	if first {
		b.count(r.Digest, asked, time.Now())
	}
	return nil
}

// holdQuiet keeps the time until done is called from counting as a quiet.
func (b *Boot) holdQuiet() (done func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.activity.waits++
	return func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.activity.waits--
		b.activity.answered(time.Now())
	}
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
	b.noteActivity(index, asked)
	b.noteRead(index, 0)
	return asked, true
}

func (b *Boot) firstRead(index int64) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if _, again := b.read[index]; again {
		return false
	}
	if len(b.read) == prefetch.MaxChunks {
		b.activity.answered(time.Now()) // it is not counted, but the instance is not quiet
		return false
	}
	b.read[index] = struct{}{}
	return true
}

func (b *Boot) noteActivity(index int64, at time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	begun := b.activity.begun
	b.activity.read(index, at)
	if b.guest != nil && b.activity.begun != begun {
		b.limitFrom(b.activity.first)
	}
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
	return b.end(span{b.began, time.Now(), pool.EndReady}, b.node.Queued()-b.queued)
}

func (b *Boot) end(s span, queued time.Duration) pool.Boot {
	b.ended.Store(true)
	b.collectHits()
	b.over.Store(true)
	b.stop()
	b.running.Wait()

	b.mu.Lock()
	defer b.mu.Unlock()
	b.limit.Stop()
	return b.tally.end(s, queued)
}
