// Package objectstore is an agent's part in keeping its pool's images in a bucket. It uploads images, deletes them again,
// and fetches the chunks that the node owns and lacks. Package archive has the format.
package objectstore

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/paceline-io/paceline/agent/internal/fetch"
	"github.com/paceline-io/paceline/agent/internal/imageindex"
	"github.com/paceline-io/paceline/agent/internal/members"
	"github.com/paceline-io/paceline/agent/internal/store"
	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/pool/archive"
	"github.com/paceline-io/paceline/pkg/image"
)

// Config is the node that a Store works for.
type Config struct {
	// Open may be nil.
	Open    func(bucket.Location) (bucket.Bucket, error)
	Chunks  *store.Store
	Fetcher *fetch.Fetcher
	Members *members.Members
	Images  *imageindex.Index
	Log     *slog.Logger
}

// Store follows the pool's settings to its bucket, if it has one. It is safe for concurrent use, with one goroutine
// each for Upload and Collect.
type Store struct {
	// UploadDue and CollectDue ask for a call of Upload and of Collect.
	UploadDue, CollectDue wake.Signal

	config  Config
	current atomic.Pointer[connection] // nil without a bucket
	traffic traffic
	fills   *semaphore.Weighted

	life context.Context
	stop context.CancelFunc
	work sync.WaitGroup

	mu      sync.Mutex
	flights map[image.Digest]*fill
}

// connection is all that the node knows of one bucket.
type connection struct {
	location bucket.Location
	poolID   string
	bucket   *metered
	archive  *archive.Archive
	life     context.Context
	end      context.CancelFunc

	// unansweredSince is when the first fill began that has seen no answer from the bucket since, to it or another.
	unansweredSince atomic.Pointer[time.Time]

	uploads   uploads
	collector collector
}

// New returns a store that has no bucket until Follow is called.
func New(c Config) *Store {
	s := &Store{
		UploadDue: wake.NewSignal(), CollectDue: wake.NewSignal(),
		config: c, fills: semaphore.NewWeighted(fillLimit), flights: map[image.Digest]*fill{},
	}
	s.life, s.stop = context.WithCancel(context.Background())
	return s
}

// Close stops the store's work.
func (s *Store) Close() {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.work.Wait()
}

// Follow takes up the node's present state. One goroutine calls it at a time.
func (s *Store) Follow() {
	state := s.config.Members.State()
	location, poolID := state.Settings.ObjectStore, state.Layout.PoolID
	if old := s.current.Load(); old == nil || old.location != location || old.poolID != poolID {
		var c *connection
		if location.URL != "" {
			c = &connection{location: location, poolID: poolID, bucket: s.open(location)}
			c.archive = archive.Open(c.bucket, poolID)
			c.life, c.end = context.WithCancel(s.life)
		}
		if s.current.Store(c); old != nil {
			old.end()
		}
	}
	s.UploadDue.Send()
	s.CollectDue.Send()
}

// open never fails. A bucket that cannot be opened is one whose requests fail.
func (s *Store) open(location bucket.Location) *metered {
	b := &metered{traffic: &s.traffic, broken: errors.New("this agent cannot use an object store")}
	if s.config.Open != nil {
		b.bucket, b.broken = s.config.Open(location)
	}
	if b.broken != nil {
		b.broken = fmt.Errorf("opening the object store: %w", b.broken)
	}
	return b
}

// Foreign opens the bucket of another pool.
func (s *Store) Foreign(location bucket.Location) bucket.Bucket { return s.open(location) }

// Archive returns the pool's part of its bucket, or nil.
func (s *Store) Archive() *archive.Archive {
	if c := s.current.Load(); c != nil {
		return c.archive
	}
	return nil
}

// Report describes the node's work with the bucket.
func (s *Store) Report() pool.ObjectStoreReport {
	c := s.current.Load()
	if c == nil {
		return pool.ObjectStoreReport{}
	}
	report := pool.ObjectStoreReport{
		URL: c.location.URL, Endpoint: c.location.Endpoint, Uploads: c.uploads.report(), Contents: c.collector.contents.Load(),
		Requests: s.traffic.requests.Load(), FailedRequests: s.traffic.failures.Load(),
		ReadBytes: s.traffic.read.Load(), WrittenBytes: s.traffic.written.Load(),
	}
	if err := c.bucket.failure(); err != nil {
		report.Error = err.Error()
	}
	return report
}

// within returns a context that also ends when the pool has another bucket.
func (c *connection) within(ctx context.Context) (context.Context, func()) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(c.life, cancel)
	return ctx, func() { stop(); cancel() }
}
