package nvcache

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"
)

// A record needs a share of the cache, and space in the ring.
//
// The shares are bounded by the cache's size, and by the footprint of what awaits destaging, which is how much of the
// ring it would take if it were logged anew. That bound keeps an eighth of the usable ring from being needed by anybody.
// When a full disk has left some volumes stuck, the others get shares of what those do not need, even beyond the
// cache's size, and relocation lets the ring turn.

// retryDelay is how long a volume is left alone after its destaging has failed.
const retryDelay = time.Second

// stuck reports whether the volume's destaging waits for disk space. The caller holds the cache's mutex.
func (v *Volume) stuck() bool {
	return v.failure != nil && (errors.Is(v.failure, syscall.ENOSPC) || errors.Is(v.failure, syscall.EDQUOT))
}

// footprints sums those of the volumes that are stuck, and of the rest. The caller holds mu.
func (c *Cache) footprints() (stuck, moving int64) {
	for _, v := range c.volumes {
		n := v.dirtyFootprint + int64(len(v.zeroes)+len(v.losses))*recordOverhead
		if v.stuck() {
			stuck += n
		} else {
			moving += n
		}
	}
	return stuck, moving
}

// hasShare reports whether a volume may add a write or a zero to what awaits destaging. The caller holds mu.
func (c *Cache) hasShare(v *Volume, r *record) bool {
	if r.kind == kindZero && len(v.zeroes) >= maxZeroes {
		return false
	}
	usable, size := c.log.usable(), r.size()
	fits, bound := r.kind != kindWrite || c.core.fits(v, r.off, r.off+r.n), usable/8*7
	if fits && c.log.used()+size <= bound {
		return true // a footprint is about what its records take now, or less
	}
	stuck, moving := c.footprints()
	switch {
	case fits && stuck+moving+size <= bound:
		return true
	case stuck == 0 || v.stuck():
		return false
	}
	return moving == 0 || moving+size <= (usable-stuck)/4 // only a part, since these may get stuck too
}

type shortage int

const (
	noShortage shortage = iota
	noShare
	noSpace // in the ring
)

func (c *Cache) shortage(v *Volume, r *record) (shortage, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.closed:
		return noShare, ErrClosed
	case v != nil && v.closed() != nil:
		return noShare, v.closed()
	case v != nil && !c.hasShare(v, r):
		return noShare, nil
	case c.log.used()+r.size() > c.log.usable():
		return noSpace, nil
	}
	return noShortage, nil
}

// makeRoom stalls until a record fits. The caller has the appending turn, so nobody takes the room that appears. It
// destages by itself if the background has not done enough, and thus learns at first hand when that is impossible.
func (c *Cache) makeRoom(ctx context.Context, v *Volume, r *record, tally *writeTally) error {
	if short, err := c.shortage(v, r); short == noShortage || err != nil {
		return err
	}
	tally.stalled = true
	shunSince, head := c.clock.Now().Add(-retryDelay), c.log.head.Load()
	if err := c.destaging.await(ctx); err != nil {
		return err
	}
	defer c.destaging.give()

	var short shortage
	var cause error
	settle := c.unreadableSettler()
	// Each remedy is repeated for as long as it achieves something.
	for remedies := []func() (bool, error){
		func() (bool, error) { return c.destage(goal{room: r.dataSize(), shunSince: shunSince}) },
		func() (bool, error) { return c.destage(goal{everything: true, shunSince: shunSince}) },
		func() (bool, error) { // by turns, since unreadable data can both hide a broken backing and hold up its parking
			parked, err := c.parkBroken(v)
			if parked && err == nil {
				return true, nil
			}
			settled, failure := settle()
			return settled, errors.Join(err, failure)
		},
		func() (bool, error) { return c.destageMarksOfStuck(), nil },
		func() (bool, error) {
			if short != noSpace {
				return false, nil
			}
			worked, err := c.relocate(head)
			if errors.Is(err, errUnreadable) {
				return settle()
			}
			return worked, err
		},
	}; ; {
		var err error
		if short, err = c.shortage(v, r); short == noShortage || err != nil {
			return err
		}
		if len(remedies) == 0 {
			return fmt.Errorf("the write cache is full and cannot be destaged: %w", errors.Join(cause, c.log.err(), c.failures()))
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		if worked, err := remedies[0](); !worked {
			remedies, cause = remedies[1:], errors.Join(cause, err)
		}
	}
}

// destageMarksOfStuck tries the zeroed and lost ranges of stuck volumes without their data, since they seldom need space.
// It reports whether any went. The caller has the destaging turn.
func (c *Cache) destageMarksOfStuck() (worked bool) {
	var jobs []*job
	c.mu.Lock()
	for _, v := range c.volumes {
		if v.stuck() && v.backing != nil && v.oldestMark() != none {
			jobs = append(jobs, newJob(v))
		}
	}
	c.mu.Unlock()
	for _, j := range jobs {
		if c.perform(j) == nil {
			c.mu.Lock()
			j.dropMarks()
			c.mu.Unlock()
			worked = true
		}
	}
	return worked
}

func (c *Cache) failures() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	var errs []error
	for _, v := range c.volumes {
		errs = append(errs, v.failure)
	}
	return errors.Join(errs...)
}
