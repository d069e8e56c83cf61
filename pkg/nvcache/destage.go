package nvcache

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
)

// Destaging goes in rounds, and each round in this order:
//
//  1. Choose tracks, and note their runs and the volumes' zeroed and lost ranges.
//  2. For each volume, apply the zeroes, then the losses, then the runs in order of offset, then sync once. A run that
//     turns out to be damaged becomes a loss, and its volume's work is left to another round, which follows at once.
//  3. Move the tracks to the clean list.
//  4. If the log is crowded, advance its tail to the oldest record that is still dirty.
//
// The log is synced first only where a [CheckedBacking] is overwritten. So after a loss of power a backing may be ahead of
// it, and replay may put an older write over a newer one. That one was never flushed, since a flush syncs the log up to it.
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
		select {
		case c.wake <- struct{}{}:
		default:
		}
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

// destage runs a round, and reports whether it found anything to do. The caller has the destaging turn.
func (c *Cache) destage(g goal) (worked bool, err error) {
	for {
		jobs, reclaimed, failure := c.round(g)
		worked, err = worked || reclaimed || len(jobs) > 0, errors.Join(err, failure)
		if !slices.ContainsFunc(jobs, func(j *job) bool { return j.outdated }) || c.log.err() != nil {
			return worked && c.log.err() == nil, err
		}
	}
}

// round returns the jobs that it has tried, and whether the tail has moved.
func (c *Cache) round(g goal) (jobs []*job, reclaimed bool, err error) {
	c.mu.Lock()
	if c.closed {
		c.mu.Unlock()
		return nil, false, ErrClosed
	}
	reclaim := g.everything || g.unattached || c.log.crowded()
	jobs, upTo := c.plan(g), c.indexed
	c.mu.Unlock()

	// A parked file must not be ahead of the log. And once a record is known to be damaged, the checkpoint must say that
	// it was synced, or recovery after a power cut would take it for torn and put older data in its place.
	lossy := slices.ContainsFunc(jobs, func(j *job) bool { return len(j.losses) > 0 })
	if lossy || slices.ContainsFunc(jobs, func(j *job) bool { return j.backing == nil }) {
		if err := c.log.syncTo(context.Background(), upTo); err != nil {
			return nil, false, err
		}
	}
	if lossy {
		if err := c.checkpoint(c.log.tail.Load()); err != nil {
			return nil, false, err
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
			return jobs, failure == nil, errors.Join(err, failure)
		}
	}
	return jobs, false, err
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
			j = newJob(v)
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
		attached, mark := v.backing != nil, v.oldestMark()
		if (!attached && g.unattached) || (mark != none && (attached || mark < horizon)) {
			jobOf(v)
		}
	}
	return jobs
}

// finish enters the outcome of a job that was planned when the log ended at upTo.
func (c *Cache) finish(j *job, upTo int64, err error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if j.outdated {
		return nil
	}
	v := j.volume
	v.failure = nil
	switch {
	case err != nil:
		v.failure, v.failedAt = fmt.Errorf("destage volume %s: %w", v.id, err), c.clock.Now()
	case j.backing == nil:
		c.parked[v.id] = true
		c.forget(v)
	default:
		j.dropMarks()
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
		oldest = min(oldest, v.oldestMark())
	}
	return max(oldest, c.log.tail.Load()) // a resize may have passed a loss that was found during it
}

// checkpoint lets the log forget all before tail. The caller has the destaging turn.
func (c *Cache) checkpoint(tail int64) error {
	c.mu.Lock()
	c.core.evictBefore(tail)
	needed := c.overwrote
	c.mu.Unlock()
	return c.log.advance(tail, needed)
}
