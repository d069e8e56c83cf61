package nvcache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
)

// Destaging goes in rounds, and each round in this order:
//
//  1. Choose tracks, and note their runs and the volumes' zeroed ranges.
//  2. Verify the records that hold the runs.
//  3. For each volume, apply the zeroes, then the runs in order of offset, then sync once.
//  4. Move the tracks to the clean list.
//  5. If the log is crowded, advance its tail to the oldest record that is still dirty.
//
// The log is synced first only for a [CheckedBacking] that is overwritten. So after a loss of power a backing may be ahead of it, and replay may put an older write
// over a newer one. That one was never flushed, since a flush syncs the log up to it.
//
// The order and policy choose by dirty bytes, and know nothing of the log. But overwritten records fill the ring too,
// and a hot track, which LRU never picks, can pin the tail with one old sector. So once three quarters of the ring are
// in use, a round also takes every track that needs a record more than half a ring old. That costs a hot track at most
// one more destage for each half ring written, and needs no room in the log.

// maxRound bounds the bytes that a policy may put in one round, and so how long a stalled write waits for it.
const maxRound = 16 << 20

// leastIdle keeps the destager from polling a busy solid-state disk, which counts as idle within microseconds.
const leastIdle = 2 * time.Millisecond

// A goal is what a round must achieve besides serving the policy and the log.
type goal struct {
	room       int64 // leave this many bytes not dirty
	everything bool  // leave the log empty
	unattached bool  // park every volume that has no backing
	// shunSince, if set, leaves out the volumes whose destaging has failed since then.
	shunSince time.Time
}

// A job is one volume's part of a round.
type job struct {
	volume  *Volume
	backing Backing // nil: park the volume
	logged  int64   // the volume's records ended here when the job was planned
	zeroes  []run
	tracks  []*track
	runs    []run
}

// liveDrive answers the core, whose caller holds mu.
type liveDrive struct{ cache *Cache }

func (liveDrive) reach(t *track) time.Duration {
	if t.volume.backing == nil {
		return 0
	}
	return t.volume.backing.Reach(t.runs[0].start)
}

func (d liveDrive) idle() bool { return d.cache.untilIdle() <= 0 }

// untilIdle returns how soon the disk counts as idle if no read comes. The caller holds mu.
func (c *Cache) untilIdle() time.Duration {
	if c.sinceRead == nil {
		return 0
	}
	return max(c.idleAfter, leastIdle) - c.sinceRead()
}

// awaitsIdle reports whether there would be work if the disk were idle. The caller holds mu.
func (c *Cache) awaitsIdle() bool {
	return c.core.cleaning.Policy == Idle && !c.closed && c.core.exceeds(c.core.dirty.bytes, false, true)
}

// wakeIfDue wakes the destager if the policy or the log wants it. The caller holds mu.
func (c *Cache) wakeIfDue() {
	if c.core.due() || c.log.crowded() || c.awaitsIdle() {
		c.wakeDestager()
	}
}

func (c *Cache) wakeDestager() {
	if !c.closed {
		c.wake.Send()
	}
}

func (c *Cache) destageInBackground() {
	defer close(c.stopped)
	for range c.wake {
		for worked := true; worked; {
			c.destaging.take()
			// The data stays in the log after an error, and a write that then finds no room reports the cause.
			var err error
			worked, err = c.destage(goal{shunSince: c.clock.Now().Add(-retryDelay)})
			c.destaging.give()
			worked = err == nil && (worked || c.awaitIdle())
		}
	}
}

// awaitIdle sleeps while the policy waits only for the disk's reads to end, and reports whether it did.
func (c *Cache) awaitIdle() bool {
	c.mu.Lock()
	wait := c.untilIdle()
	waits := wait > 0 && c.awaitsIdle()
	c.mu.Unlock()
	if waits {
		c.clock.Sleep(wait)
	}
	return waits
}

// destage runs one round, and reports whether it found anything to do. The caller has the destaging turn.
func (c *Cache) destage(g goal) (worked bool, err error) {
	c.mu.Lock()
	if c.closed {
		c.mu.Unlock()
		return false, ErrClosed
	}
	reclaim := g.everything || g.unattached || c.log.crowded()
	jobs, upTo := c.plan(g), c.indexed
	c.mu.Unlock()

	if slices.ContainsFunc(jobs, func(j *job) bool { return j.backing == nil }) { // a parked file must not be ahead
		if err := c.log.syncTo(context.Background(), upTo); err != nil {
			return false, err
		}
	}
	for _, j := range jobs {
		began := c.clock.Now()
		err = errors.Join(err, c.finish(j, upTo, c.perform(j)))
		c.count(func(s *Stats) { s.DestageTime += c.clock.Now().Sub(began) })
	}
	if reclaim {
		if tail := c.oldestNeeded(); tail > c.log.tail.Load() {
			failure := c.checkpoint(tail)
			return failure == nil, errors.Join(err, failure)
		}
	}
	return len(jobs) > 0, err
}

// plan chooses the work of a round. The caller holds mu.
func (c *Cache) plan(g goal) []*job {
	var jobs []*job
	byVolume, taken := map[*Volume]*job{}, map[*track]bool{}
	add := func(j *job, t *track) {
		if !taken[t] {
			taken[t] = true
			j.tracks, j.runs = append(j.tracks, t), append(j.runs, t.runs...)
		}
	}
	jobOf := func(v *Volume) *job {
		if v.failure != nil && !g.shunSince.IsZero() && !v.failedAt.Before(g.shunSince) {
			return nil
		}
		j := byVolume[v]
		if j == nil {
			j = &job{volume: v, backing: v.backing, logged: v.logged, zeroes: slices.Clone(v.zeroes)}
			byVolume[v], jobs = j, append(jobs, j)
			if v.backing == nil { // a volume is parked whole
				for _, t := range v.tracks {
					add(j, t)
				}
			}
		}
		return j
	}
	take := func(t *track) bool {
		j := jobOf(t.volume)
		if j != nil {
			add(j, t)
		}
		return j != nil
	}

	c.core.choose(g.room, min(c.core.capacity/4, maxRound), take)
	var horizon int64 // whatever needs a record before it must go
	if g.everything {
		horizon = c.indexed
	} else if c.log.crowded() {
		horizon = c.indexed - c.log.ring.Load()/2
	}
	if horizon > 0 {
		for t := range c.core.dirty.all {
			if t.oldest() < horizon {
				take(t)
			}
		}
	}
	for _, v := range c.volumes {
		attached := v.backing != nil
		if (!attached && g.unattached) || (len(v.zeroes) > 0 && (attached || v.zeroes[0].record < horizon)) {
			jobOf(v)
		}
	}
	return jobs
}

func (c *Cache) perform(j *job) error {
	slices.SortFunc(j.runs, func(a, b run) int { return cmp.Compare(a.start, b.start) })
	if j.backing == nil {
		return c.park(j)
	}
	if j.overwrites() {
		if err := c.log.syncTo(context.Background(), j.logged); err != nil {
			return err
		}
	}
	return c.copyOut(j, j.backing)
}

// overwrites reports whether the job replaces data that its backing has a checksum of.
func (j *job) overwrites() bool {
	checked, ok := j.backing.(CheckedBacking)
	replaces := func(r run) bool { return checked.Overwrites(r.start, r.end-r.start) }
	return ok && (slices.ContainsFunc(j.zeroes, replaces) || slices.ContainsFunc(j.runs, replaces))
}

// target is the part of a Backing that takes data.
type target interface {
	Write(p []byte, off int64) error
	Zero(off, n int64) error
	Sync() error
}

// copyOut applies a job to a target durably. Adjacent runs become one write.
func (c *Cache) copyOut(j *job, to target) error {
	for _, z := range j.zeroes {
		if err := to.Zero(z.start, z.end-z.start); err != nil {
			return err
		}
	}
	verified := map[int64]bool{}
	for runs := j.runs; len(runs) > 0; {
		count, start := 1, runs[0].start
		for count < len(runs) && runs[count].start == runs[count-1].end && runs[count].end-start <= maxRecordData {
			count++
		}
		size := int(runs[count-1].end - start)
		c.buffer = slices.Grow(c.buffer[:0], size)[:size]
		for _, r := range runs[:count] {
			if err := c.readRun(c.buffer[r.start-start:r.end-start], r, verified); err != nil {
				return err
			}
		}
		if err := to.Write(c.buffer, start); err != nil {
			return err
		}
		runs = runs[count:]
	}
	return to.Sync()
}

// readRun fills p with a run's bytes, and verifies their record unless that is done. The drive may have damaged it, or
// the kernel may have dropped it after failing to write it, which only a sync would tell.
func (c *Cache) readRun(p []byte, r run, verified map[int64]bool) error {
	if verified[r.record] {
		return c.log.readAt(p, r.data)
	}
	_, data, ok, err := c.reader.record(r.record)
	if err != nil {
		return err
	} else if !ok {
		return c.log.fail(fmt.Errorf("%w: the record at position %d is damaged", ErrCorrupt, r.record))
	}
	verified[r.record] = true
	copy(p, data[r.data-r.record-recordHeaderSize:])
	return nil
}

// finish enters the outcome of a job that was planned when the log ended at upTo.
func (c *Cache) finish(j *job, upTo int64, err error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	v := j.volume
	v.failure = nil
	switch {
	case err != nil:
		v.failure, v.failedAt = fmt.Errorf("destage volume %s: %w", v.id, err), c.clock.Now()
	case j.backing == nil:
		c.parked[v.id] = true
		c.forget(v)
	default:
		v.zeroes = slices.Delete(v.zeroes, 0, len(j.zeroes))
		for _, t := range j.tracks {
			c.core.destaged(t, upTo)
		}
		c.stats.DiskWrites += int64(len(j.tracks))
		c.core.due()
	}
	return v.failure
}

// oldestNeeded returns the position of the first record whose effect is in no backing yet.
func (c *Cache) oldestNeeded() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	oldest := c.indexed
	for t := range c.core.dirty.all {
		oldest = min(oldest, t.oldest())
	}
	for _, v := range c.volumes {
		if len(v.zeroes) > 0 {
			oldest = min(oldest, v.zeroes[0].record)
		}
	}
	return oldest
}

// checkpoint lets the log forget all before tail. The caller has the destaging turn.
func (c *Cache) checkpoint(tail int64) error {
	c.mu.Lock()
	c.core.evictBefore(tail)
	needed := c.overwrote
	c.mu.Unlock()
	return c.log.advance(tail, needed)
}
