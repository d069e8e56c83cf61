package overlay

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
)

// ErrDamaged is wrapped by the errors that say that an overlay's files no longer hold what was written.
var ErrDamaged = errors.New("the overlay is damaged")

// damageError is the failure to read some sectors.
type damageError struct {
	span
	cause string
}

func (e *damageError) Unwrap() error { return ErrDamaged }

func (e *damageError) Error() string {
	return fmt.Sprintf("%v: the %d bytes at offset %d %s", ErrDamaged, e.length(), e.start, e.cause)
}

// Range is some bytes of a volume.
type Range struct{ Offset, Length int64 }

// maxDamaged bounds the ranges that are remembered. Beyond it, the two that are nearest become one.
const maxDamaged = 256

// damageList holds the sectors that were found damaged since the overlay was opened, until they are written again.
// It is for status alone. Reads always ask the files.
type damageList struct {
	inUse atomic.Bool
	mu    sync.Mutex
	spans []span // sorted, with gaps between them
}

// Damage returns the ranges that reads and scrubs have found damaged, in order.
func (o *Overlay) Damage() (ranges []Range) {
	d := &o.files.damage
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, s := range d.spans {
		ranges = append(ranges, Range{s.start, s.length()})
	}
	return ranges
}

func (d *damageList) add(s span) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.inUse.Store(true)
	d.spans = merge(append(without(d.spans, s), s))
	for len(d.spans) > maxDamaged {
		nearest := 1
		for i := 2; i < len(d.spans); i++ {
			if d.spans[i].start-d.spans[i-1].end < d.spans[nearest].start-d.spans[nearest-1].end {
				nearest = i
			}
		}
		d.spans[nearest-1].end = d.spans[nearest].end
		d.spans = slices.Delete(d.spans, nearest, nearest+1)
	}
}

func (d *damageList) remove(s span) {
	if !d.inUse.Load() {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.spans = without(d.spans, s)
	d.inUse.Store(len(d.spans) > 0)
}

// checkLosses fails while a write that was lost before its flush has not been made again.
func (o *Overlay) checkLosses() error {
	for off := int64(0); off < o.Size(); {
		s, err := o.files.sectors.nextLoss(off)
		if err != nil || s.length() == 0 {
			return err
		}
		// Writes only ever move from the cache to the files, so looking in this order misses none.
		n, rewritten, err := o.volume.Extent(s.start, s.length())
		if err != nil {
			return err
		}
		if !rewritten {
			var kind word
			if n, kind, err = o.files.sectors.run(s.start, n, nil); err != nil {
				return err
			}
			if s.end = s.start + n; kind == lost {
				o.files.damage.add(s)
				return &damageError{s, "were lost before a flush covered them, and must be written again"}
			}
		}
		off = s.start + n
	}
	return nil
}
