package nvcache

import (
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/paceline-io/paceline/pkg/disk"
)

// none is a position after all others.
const none = math.MaxInt64

// maxZeroes bounds a volume's zeroed ranges that await destaging, since every read looks through them.
const maxZeroes = 1024

// Backing is where a volume's writes end up. The cache makes one call of the first three at a time. After any error,
// all that it asked for since the last successful Sync stays dirty, and is asked for again.
type Backing interface {
	// Write stores p at off. It must not keep p.
	Write(p []byte, off int64) error
	// Zero makes n bytes at off read as zeros.
	Zero(off, n int64) error
	// Sync makes the earlier calls durable.
	Sync() error
	// Reach returns how long the disk would take to get to off. It does no I/O, and may be called at any time.
	Reach(off int64) time.Duration
}

// CheckedBacking is a [Backing] that keeps checksums of its data, and can remember that a range is lost.
type CheckedBacking interface {
	Backing
	// Overwrites reports whether a Write or Zero of the range would replace checked data in place. The cache then syncs
	// its log before that call, so that replay covers a loss of power which leaves the data and its checksum apart.
	Overwrites(off, n int64) bool
	// Lose makes reads of a range fail until it is written again. It is called in the log's order among the calls of
	// Zero, before those of Write, and Sync makes it durable. Unless the lost write was flushed, the volume's flushes
	// must fail too while the range stays lost.
	Lose(off, n int64, flushed bool) error
}

// Volume is one volume's view of a cache. It is safe for concurrent use. Offsets and lengths are multiples of
// [disk.SectorSize]; keeping them within the volume is the caller's task.
type Volume struct {
	cache   *Cache
	id      ID
	writing turn

	// The cache's mutex guards the rest.
	backing Backing // nil until attached
	tracks  map[int64]*track
	// zeroes await destaging, oldest first. Zeroing erases from tracks, so whatever a track holds is newer.
	zeroes []run
	// losses await destaging too. They overlap neither each other nor a track, and are newer than the zeroes under them.
	losses         []loss
	lossesFound    int64 // numbers them
	dirtyFootprint int64 // of the dirty tracks
	// unreadable has the positions of records whose dirty data the drive has refused to read.
	unreadable map[int64]bool

	logged int64 // the log position after the volume's last record
	// flushed is how far a flush is known to have covered the volume's records, and noted is as much as the log says.
	flushed, noted int64
	// doubted is beyond the start of every record whose loss the backing was given as unflushed.
	doubted int64

	failure  error // why destaging failed at failedAt, if it has not worked since
	failedAt time.Time
	broken   error // the failure for which the volume was closed
	gone     bool
}

func checkRange(off, n int64) error {
	if off < 0 || n < 0 || off > 1<<62 || n > 1<<62-off || (off|n)%disk.SectorSize != 0 {
		return fmt.Errorf("%d bytes at offset %d are not a range of whole %d-byte sectors", n, off, disk.SectorSize)
	}
	return nil
}

// Write puts p in the cache, and stalls while there is no room. A long write is split into records, between which other
// writers get their turn; an error or a crash may leave only some of them written.
func (v *Volume) Write(ctx context.Context, p []byte, off int64) error {
	if err := checkRange(off, int64(len(p))); err != nil {
		return err
	}
	var tally writeTally
	began := v.cache.clock.Now()
	for rest := p; len(rest) > 0; {
		n, err := v.cache.append(ctx, v, record{kind: kindWrite, volume: v.id, off: off}, rest, &tally)
		if err != nil {
			return err
		}
		rest, off = rest[n:], off+n
	}
	v.cache.count(func(s *Stats) {
		s.Writes, s.WriteTime = s.Writes+1, s.WriteTime+v.cache.clock.Now().Sub(began)
		if tally.stalled {
			s.StalledWrites++
		}
		if tally.overwritten == int64(len(p)) {
			s.WriteHits++
		}
	})
	return nil
}

// Zero makes a range read as zeros, at the cost of two sectors in the log. The backing is told without delay.
func (v *Volume) Zero(ctx context.Context, off, n int64) error {
	if err := checkRange(off, n); err != nil || n == 0 {
		return err
	}
	_, err := v.cache.append(ctx, v, record{kind: kindZero, volume: v.id, off: off, n: n}, nil, new(writeTally))
	return err
}

// Flush makes the writes that have returned durable. It costs at most one sync of the log, which concurrent flushes
// share. Once a sync has failed, every write and flush fails until the cache is opened again. It also fails, with
// [ErrCorrupt], while the cache knows of a lost write that no flush has covered and that the backing does not know of.
// So ask the backing after this call, not before. And it fails while the drive goes on refusing to read such a write.
func (v *Volume) Flush(ctx context.Context) error {
	c := v.cache
	c.mu.Lock()
	logged, closed, unreadable := v.logged, v.closed(), v.unreadableRuns(v.flushed)
	c.mu.Unlock()
	if closed != nil {
		return closed
	}
	began := c.clock.Now()
	err := c.log.syncTo(ctx, logged)
	if err == nil {
		err = v.refetch(unreadable)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stats.Flushes, c.stats.FlushTime = c.stats.Flushes+1, c.stats.FlushTime+c.clock.Now().Sub(began)
	if err == nil {
		err = v.coverByFlush(logged)
	}
	return err
}

// Read fills p from the cache, and calls miss, with no lock held, for each part that only the backing can have.
// All that comes from the log is verified. A range that is lost gives an error that wraps [ErrCorrupt]. One that the
// drive refuses to read gives an error that wraps EIO, and may be readable later.
func (v *Volume) Read(p []byte, off int64, miss func(p []byte, off int64) error) error {
	if err := checkRange(off, int64(len(p))); err != nil {
		return err
	}
	hits := int64(1)
	for len(p) > 0 {
		r, where, err := v.locate(off, off+int64(len(p)))
		if err != nil {
			return err
		}
		part := p[:r.end-off]
		switch where {
		case inLog:
			var sound bool
			sound, err = v.fetch(r, part)
			if err == nil && !sound {
				continue
			}
		case lost:
			err = lossError(span{r.start, r.end})
		case zeroed:
			clear(part)
		case inBacking:
			hits, err = 0, miss(part, off)
		}
		if err != nil {
			return err
		}
		p, off = p[len(part):], r.end
	}
	v.cache.count(func(s *Stats) { s.Reads, s.ReadHits = s.Reads+1, s.ReadHits+hits })
	return nil
}

// Extent returns the length, at most limit, of a stretch at off that the cache either holds or lacks as a whole. The
// next stretch may be of the same sort.
func (v *Volume) Extent(off, limit int64) (n int64, cached bool, err error) {
	if err := checkRange(off, limit); err != nil {
		return 0, false, err
	}
	r, where, err := v.locate(off, off+limit)
	return r.end - r.start, where != inBacking, err
}

// Zeroed is like [Volume.Extent], and says whether the stretch is a zeroed range that the cache still holds.
func (v *Volume) Zeroed(off, limit int64) (n int64, zero bool, err error) {
	if err := checkRange(off, limit); err != nil {
		return 0, false, err
	}
	r, where, err := v.locate(off, off+limit)
	return r.end - r.start, where == zeroed, err
}

// Empty reports whether the cache holds nothing of the volume.
func (v *Volume) Empty() bool {
	v.cache.mu.Lock()
	defer v.cache.mu.Unlock()
	return len(v.tracks) == 0 && len(v.zeroes) == 0 && len(v.losses) == 0
}

type location int

const (
	inBacking location = iota
	inLog
	zeroed
	lost
)

// locate says where the newest bytes from start on are, and how far that holds.
func (v *Volume) locate(start, end int64) (run, location, error) {
	v.cache.mu.Lock()
	defer v.cache.mu.Unlock()
	if err := v.closed(); err != nil {
		return run{}, inBacking, err
	}
	r, where := v.find(start, end)
	return r, where, nil
}

// find is locate for a caller that holds the cache's mutex.
func (v *Volume) find(start, end int64) (run, location) {
	r, cached := v.cache.core.find(v, start, end)
	if cached {
		return r, inLog
	}
	for _, l := range v.losses {
		if l.start <= start && start < l.end {
			return r.upTo(min(r.end, l.end)), lost
		}
		if l.start > start {
			r.end = min(r.end, l.start)
		}
	}
	for _, z := range slices.Backward(v.zeroes) {
		if z.start <= start && start < z.end {
			return run{start: start, end: min(r.end, z.end), record: z.record}, zeroed
		}
		if z.start > start {
			r.end = min(r.end, z.start)
		}
	}
	return r, inBacking
}

// oldestMark returns the position of the first record that a zeroed or lost range needs, or else none.
func (v *Volume) oldestMark() (oldest int64) {
	oldest = none
	if len(v.zeroes) > 0 {
		oldest = v.zeroes[0].record
	}
	for _, l := range v.losses {
		oldest = min(oldest, l.record)
	}
	return oldest
}

func (v *Volume) closed() error {
	switch {
	case v.broken != nil:
		return fmt.Errorf("%w, and its writes are kept until the cache is opened again: %w", ErrClosed, v.broken)
	case v.gone || v.cache.closed:
		return ErrClosed
	}
	return nil
}
