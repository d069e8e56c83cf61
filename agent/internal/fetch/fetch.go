// Package fetch gets verified chunks for a node, from the nearest place that has them: its heap, its node cache,
// its chunk store, its peers, the object store. All volumes of a node share one Fetcher, and so one copy of each chunk.
// read.go has the path of a miss, from top to bottom.
package fetch

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/paceline-io/paceline/agent/internal/lru"
	"github.com/paceline-io/paceline/agent/internal/members"
	"github.com/paceline-io/paceline/agent/internal/store"
	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/pkg/image"
	"github.com/paceline-io/paceline/pkg/prefetch"
)

const (
	// demandLimit bounds its demand fetches, so that on a slow link they do not all run into their timeouts together.
	demandLimit = 64
	// cachingLimit bounds the chunks on their way to the node cache. Reads wait for the disk only beyond that.
	cachingLimit = 64
	// manifestBytes of pages name a million chunks.
	manifestBytes = 32 << 20
)

// Hints is a reader's side of the hints that travel with remote reads.
type Hints interface {
	Subscription() peer.HintSubscription
	Merge(prefetch.Update)
}

// Config says where a Fetcher looks.
type Config struct {
	Store   *store.Store
	Cache   *store.Cache
	Members *members.Members
	// Decode is image.Decode if it is nil.
	Decode func(image.Digest, []byte) ([]byte, error)
	Log    *slog.Logger
}

// Fetcher is safe for concurrent use.
type Fetcher struct {
	store   *store.Store
	cache   *store.Cache
	members *members.Members
	decode  func(image.Digest, []byte) ([]byte, error)
	log     *slog.Logger

	// memory has the manifests' pages, and the plain chunks that the node cache has no room for.
	memory      *lru.Cache[heapChunk]
	memoryLimit atomic.Int64
	spilled     atomic.Bool // memory may hold more than pages
	relayable   *lru.Cache[[]byte]
	manifests   *lru.Cache[[]byte] // the pages that maintenance has read
	arrivals    *lru.Cache[*arrival]
	background  *semaphore.Weighted
	demands     *semaphore.Weighted
	caching     *semaphore.Weighted
	fetched     atomic.Int64
	failures    atomic.Int64
	latency     latency
	window      prefetchWindow
	costs       costs
	calls       atomic.Int64 // for chunks, under way
	running     sync.WaitGroup

	mu      sync.Mutex
	flights map[image.Digest]*flight
}

// New returns a fetcher that keeps nothing in memory until Resize is called.
func New(c Config) *Fetcher {
	return &Fetcher{
		store: c.Store, cache: c.Cache, members: c.Members, decode: c.Decode, log: c.Log,
		memory:     lru.New[heapChunk](0),
		relayable:  lru.New[[]byte](0),
		manifests:  lru.New[[]byte](manifestBytes),
		arrivals:   lru.New[*arrival](arrivalLimit),
		background: semaphore.NewWeighted(backgroundLimit),
		demands:    semaphore.NewWeighted(demandLimit),
		caching:    semaphore.NewWeighted(cachingLimit),
		flights:    map[image.Digest]*flight{},
	}
}

// InFlight reports whether a chunk is being fetched.
func (f *Fetcher) InFlight(digest image.Digest) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.flights[digest] != nil
}

// GetUncached returns a chunk for the pool's own maintenance: in the background, leaving the caches as they are, and asking each
// node only once. It is an image.GetFunc.
func (f *Fetcher) GetUncached(ctx context.Context, digest image.Digest) ([]byte, error) {
	got, err := f.trySources(ctx, newRequest(digest, peer.Upkeep, nil))
	return got.plain, err
}

// ManifestPage is GetUncached for a page of a manifest, which it keeps in memory. Every node walks every manifest for each
// backfill and sweep, and would otherwise ask the same few owners each time.
func (f *Fetcher) ManifestPage(ctx context.Context, digest image.Digest) ([]byte, error) {
	if page, ok := f.manifests.Get(digest); ok {
		return page, nil
	}
	page, err := f.GetUncached(ctx, digest)
	if err == nil {
		f.manifests.Add(digest, page, int64(len(page)))
	}
	return page, err
}

// GetEncoded is GetUncached for the chunk's stored form, which it has verified.
func (f *Fetcher) GetEncoded(ctx context.Context, digest image.Digest) ([]byte, error) {
	got, err := f.trySources(ctx, newRequest(digest, peer.Upkeep, nil))
	return got.stored, err
}

// Forget drops a chunk from every cache of the node. A placed copy stays on disk.
func (f *Fetcher) Forget(digest image.Digest) error {
	f.memory.Remove(digest)
	f.relayable.Remove(digest)
	f.manifests.Remove(digest)
	f.arrivals.Remove(digest)
	return errors.Join(f.cache.Remove(digest), f.store.Cool(digest))
}

// FetchedBytes returns the stored size of all that Read and Prefetch have drawn from peers.
func (f *Fetcher) FetchedBytes() int64 { return f.fetched.Load() }

// Failures counts the fetches that failed while an instance waited.
func (f *Fetcher) Failures() int64 { return f.failures.Load() }

// Wait returns once the work that calls have left behind is done. No call may be under way.
func (f *Fetcher) Wait() { f.running.Wait() }
