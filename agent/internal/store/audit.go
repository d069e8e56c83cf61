package store

import (
	"context"

	"golang.org/x/time/rate"

	"github.com/paceline-io/paceline/pkg/image"
)

// scrubRate bounds what a scrub reads, in bytes per second.
const scrubRate = 32 << 20

// Audit lists the files and reads none. It reports, also through Damaged, whether some have gone or shrunk behind the
// store's back.
func (s *Store) Audit() (shrunk bool, err error) {
	shrunk, err = s.usage.recount(func() (found, files int64, err error) {
		err = s.folder.walk(func(_ image.Digest, size int64) { found, files = found+size, files+1 }, func(string) {})
		return found, files, err
	})
	if shrunk {
		s.damaged.Send()
	}
	return shrunk, err
}

// Scrub reads every copy at a limited rate, and removes and reports those that are damaged. A copy that cannot be
// read for another reason waits for the next scrub.
func (s *Store) Scrub(ctx context.Context) error {
	return s.folder.scrub(ctx, func(digest image.Digest) { _, _ = s.read(digest) })
}

func (f folder) scrub(ctx context.Context, read func(image.Digest)) error {
	limiter := rate.NewLimiter(scrubRate, image.MaxStoredSize)
	return f.walk(func(digest image.Digest, size int64) {
		if limiter.WaitN(ctx, int(min(size, image.MaxStoredSize))) == nil {
			read(digest)
			_ = f.dropPages(digest) // or the scrub would push out what guests use
		}
	}, func(string) {})
}
