package store

import (
	"context"

	"golang.org/x/time/rate"

	"github.com/paceline-io/paceline/pkg/image"
)

// scrubRate bounds what Scrub reads, in bytes per second.
const scrubRate = 32 << 20

// Audit lists the files, reads none, and reports through Damaged if some have gone or shrunk behind the store's back.
func (s *Store) Audit() error {
	expected, found := s.bytes.Load(), int64(0)
	if err := s.folder.walk(func(_ image.Digest, size int64) { found += size }, func(string) {}); err != nil {
		return err
	}
	// A Put during the walk may be counted twice here. The next audit corrects that, at the cost of a false alarm.
	s.bytes.Add(found - expected)
	if found < expected {
		notify(s.damaged)
		notify(s.shrunk)
	}
	return nil
}

// Shrunk receives a value when a Scrub is called for: a file may have been cut short.
func (s *Store) Shrunk() <-chan struct{} { return s.shrunk }

// Scrub reads every copy at a limited rate, and removes and reports those that are damaged. A copy that cannot be
// read for another reason waits for the next scrub.
func (s *Store) Scrub(ctx context.Context) error {
	limiter := rate.NewLimiter(scrubRate, image.MaxStoredSize)
	return s.folder.walk(func(digest image.Digest, size int64) {
		if limiter.WaitN(ctx, int(min(size, image.MaxStoredSize))) != nil {
			return
		}
		if _, err := s.read(digest); err == nil {
			_ = s.folder.dropPages(digest) // or the scrub would push out what guests use
		}
	}, func(string) {})
}
