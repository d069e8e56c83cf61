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
}

// Boot is safe for concurrent use.
type Boot struct {
	node     Node
	manifest *image.Manifest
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
func Start(node Node, spec pool.VolumeSpec, manifest *image.Manifest, began, since time.Time) *Boot {
	ctx, stop := context.WithTimeout(context.Background(), timeLimit)
	b := &Boot{
		node: node, manifest: manifest, began: began, queued: node.Queued(),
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

// Read returns a chunk that the instance asks for. Only what comes through here is recorded: counting what was
// merely prefetched would let the profile confirm itself.
func (b *Boot) Read(ctx context.Context, index int64, digest image.Digest) ([]byte, error) {
	first := b.firstRead(index)
	var asked time.Time
	if first {
		asked = time.Now()
		if b.scheduler != nil {
			b.recorder.add(index, b.scheduler.Read(index))
		}
	}

	plain, ok := b.node.Fetcher.InMemory(digest)
	if !ok {
		// Waiting for a chunk that is on its way adds no work, so the prefetcher need not give way to that.
		if b.scheduler != nil && !b.node.Fetcher.Underway(digest) {
			defer b.scheduler.Yield()()
		}
		var err error
		if plain, err = b.node.Fetcher.Get(ctx, digest, b.hints); err != nil {
			return nil, err
		}
	}
	if first {
		b.count(digest, asked)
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

func (b *Boot) count(digest image.Digest, asked time.Time) {
	arrival, first := b.node.Fetcher.Claim(digest)
	if b.scheduler != nil && first && arrival.Remote && !arrival.Prefetched {
		b.scheduler.Follow(arrival.Relayed)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.tally.count(arrival, first, asked, time.Now())
}

// End stops the clock, and returns the boot's figures once the profile has had the last of its accesses.
func (b *Boot) End() pool.Boot {
	duration, queued := time.Since(b.began), b.node.Queued()-b.queued
	b.over.Store(true)
	b.stop()
	b.running.Wait()

	b.mu.Lock()
	defer b.mu.Unlock()
	return b.tally.end(duration, queued)
}
