package store

import (
	"context"
	"errors"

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
		s.reportDamage()
	}
	return nil
}

// Scrub reads every copy at a limited rate, and removes and reports those that are damaged.
func (s *Store) Scrub(ctx context.Context) error {
	limiter := rate.NewLimiter(scrubRate, image.MaxStoredSize)
	var failure error
	err := s.folder.walk(func(digest image.Digest, size int64) {
		if limiter.WaitN(ctx, int(min(size, image.MaxStoredSize))) != nil {
			return
		}
		_, err := s.read(digest)
		if err == nil {
			err = s.folder.dropPages(digest) // or the scrub would push out what guests use
		}
		if ignoreAbsence(err) != nil && !errors.Is(err, image.ErrCorrupt) {
			failure = err
		}
	}, func(string) {})
	return errors.Join(err, failure)
}
