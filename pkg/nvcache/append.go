package nvcache

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// writeTally is how the records of one write have fared.
type writeTally struct {
	stalled     bool
	overwritten int64 // bytes that were dirty already
}

// append logs one record, with as much of data as a record may hold, and returns how much that was. v is nil for a
// discard. Appends take turns, so the log never has a gap before a record that was acknowledged.
func (c *Cache) append(ctx context.Context, v *Volume, r record, data []byte, tally *writeTally) (int64, error) {
	if v != nil { // so each volume has one place in the queue, however many writes it has under way
		if err := v.writing.await(ctx); err != nil {
			return 0, err
		}
		defer v.writing.give()
	}
	if err := c.appending.await(ctx); err != nil {
		return 0, err
	}
	defer c.appending.give()
	if r.kind == kindWrite {
		r.n = min(int64(len(data)), c.log.maxData())
		data = data[:r.n]
	}
	if err := c.makeRoom(ctx, v, r, tally); err != nil {
		return 0, err
	}
	if err := c.log.append(&r, data); err != nil {
		return 0, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.indexed = r.end()
	if v != nil && v.gone {
		return 0, ErrClosed
	}
	var overwritten int64
	if r.kind == kindWrite {
		overwritten = c.core.alreadyDirty(v, r.off, r.off+r.n)
	}
	if tally.overwritten += overwritten; overwritten > 0 || r.kind == kindZero {
		c.overwrote = r.end()
	}
	c.index(r)
	c.wakeIfDue()
	if r.kind == kindZero {
		c.wakeDestager()
	}
	return r.n, nil
}

// index enters a record, new or replayed, in the core.
func (c *Cache) index(r record) {
	v := c.volume(r.volume)
	v.logged = r.end()
	covered := run{start: r.off, end: r.off + r.n, record: r.position, data: r.position + recordHeaderSize}
	switch r.kind {
	case kindWrite:
		c.core.write(v, covered)
	case kindZero:
		c.core.erase(v, covered.start, covered.end)
		v.zeroes = append(v.zeroes, covered)
	case kindDiscard:
		c.forget(v)
	}
}

func (c *Cache) hasRoom(v *Volume, r record) (bool, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.closed:
		return false, ErrClosed
	case v != nil && v.closed() != nil:
		return false, v.closed()
	case r.kind == kindWrite && !c.core.fits(v, r.off, r.off+r.n):
		return false, nil
	case r.kind == kindZero && len(v.zeroes) >= maxZeroes:
		return false, nil
	}
	return c.log.used()+r.size() <= c.log.ring.Load(), nil
}

// makeRoom stalls until a record fits. The caller has the appending turn, so nobody takes the room that appears. It
// destages by itself if the background has not done enough, and thus learns at first hand when that is impossible.
func (c *Cache) makeRoom(ctx context.Context, v *Volume, r record, tally *writeTally) error {
	if ok, err := c.hasRoom(v, r); ok || err != nil {
		return err
	}
	tally.stalled = true
	g := goal{room: r.size() - recordHeaderSize, shunSince: c.clock.Now().Add(-retryDelay)}
	if err := c.destaging.await(ctx); err != nil {
		return err
	}
	defer c.destaging.give()
	var cause error
	for worked, parked := true, false; ; {
		if ok, err := c.hasRoom(v, r); ok || err != nil {
			return err
		}
		if !worked && !parked {
			var err error
			worked, err = c.parkBroken(v)
			parked, cause = true, errors.Join(cause, err)
			continue
		}
		if !worked {
			return fmt.Errorf("the write cache is full and cannot be destaged: %w", errors.Join(cause, c.failures()))
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		worked, cause = c.destage(g)
	}
}

// retryDelay is how long a volume is left alone after its destaging has failed.
const retryDelay = time.Second

func (c *Cache) failures() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	var errs []error
	for _, v := range c.volumes {
		errs = append(errs, v.failure)
	}
	return errors.Join(errs...)
}
