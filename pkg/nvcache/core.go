package nvcache

import (
	"container/list"
	"slices"
	"time"
)

// drive is what the core is told of the disk behind it.
type drive interface {
	// reach returns how long the heads would take to get to a track's dirty bytes.
	reach(t *track) time.Duration
	// idle reports whether the disk has been without reads for idleAfter.
	idle() bool
}

// core is the cache of the paper: tracks on a dirty and a clean list, which together hold at most capacity bytes. It
// does no I/O, takes no lock and reads no clock, so it runs as well on a trace as under a Cache.
type core struct {
	capacity, trackSize int64
	cleaning            Cleaning
	drive               drive

	dirty, clean trackList
	going        bool    // the paper's "clean request" flag
	ranking      ranking // room for victims
}

func newCore(capacity, trackSize int64, cleaning Cleaning, d drive) *core {
	return &core{capacity: capacity, trackSize: trackSize, cleaning: cleaning, drive: d}
}

// trackList holds tracks, oldest first, and counts their bytes.
type trackList struct {
	tracks list.List
	bytes  int64
}

// all yields the tracks. The one just yielded may be removed.
func (l *trackList) all(yield func(*track) bool) {
	for e := l.tracks.Front(); e != nil; {
		t := e.Value.(*track)
		e = e.Next()
		if !yield(t) {
			return
		}
	}
}

func (c *core) listOf(t *track) *trackList {
	if t.dirty {
		return &c.dirty
	}
	return &c.clean
}

// account adds a track to the totals of its list and its volume, or with a sign of -1 takes it out.
func (c *core) account(t *track, sign int64) {
	c.listOf(t).bytes += sign * t.bytes
	if t.dirty {
		t.volume.dirtyFootprint += sign * t.footprint()
	}
}

// edit changes a track's runs where it stands in its list, and drops the track if none is left.
func (c *core) edit(t *track, change func()) {
	c.account(t, -1)
	change()
	c.account(t, 1)
	if t.bytes == 0 {
		c.drop(t)
	}
}

func (c *core) link(t *track) {
	t.place = c.listOf(t).tracks.PushBack(t)
	c.account(t, 1)
}

func (c *core) unlink(t *track) {
	c.listOf(t).tracks.Remove(t.place)
	c.account(t, -1)
	t.place = nil
}

func (c *core) drop(t *track) {
	c.unlink(t)
	delete(t.volume.tracks, t.number)
}

// fits reports whether a write can proceed without a stall. Bytes that are dirty already need no new room.
func (c *core) fits(v *Volume, start, end int64) bool {
	excess := c.dirty.bytes + end - start - c.capacity
	return excess <= 0 || excess <= c.alreadyDirty(v, start, end)
}

func (c *core) alreadyDirty(v *Volume, start, end int64) (n int64) {
	for number := start / c.trackSize; number*c.trackSize < end; number++ {
		if t := v.tracks[number]; t != nil && t.dirty {
			n += t.held(start, end)
		}
	}
	return n
}

// write makes the tracks under r dirty and most recent, and evicts clean ones for their room.
func (c *core) write(v *Volume, r run) {
	for r.start < r.end {
		number := r.start / c.trackSize
		t := v.tracks[number]
		if t == nil || !t.dirty {
			if t != nil {
				c.drop(t)
			}
			t = &track{volume: v, number: number, dirty: true}
			v.tracks[number] = t
			c.link(t)
		}
		end := min(r.end, (number+1)*c.trackSize)
		c.edit(t, func() { t.insert(r.upTo(end)) })
		c.dirty.tracks.MoveToBack(t.place)
		r = r.from(end)
	}
	for t := range c.clean.all {
		if c.dirty.bytes+c.clean.bytes <= c.capacity {
			break
		}
		c.drop(t)
	}
}

// erase removes [start, end) from the cache, in time bounded by both the range and the volume's tracks.
func (c *core) erase(v *Volume, start, end int64) {
	if (end-start)/c.trackSize > int64(len(v.tracks)) {
		for _, t := range v.tracks {
			c.edit(t, func() { t.cut(start, end) })
		}
		return
	}
	for number := start / c.trackSize; number*c.trackSize < end; number++ {
		if t := v.tracks[number]; t != nil {
			c.edit(t, func() { t.cut(start, end) })
		}
	}
}

// maxSearch bounds the tracks that one call of find looks at.
const maxSearch = 1024

// find returns the cached run that starts at start, or else an uncached stretch that does. Neither goes beyond end.
func (c *core) find(v *Volume, start, end int64) (r run, cached bool) {
	if len(v.tracks) == 0 {
		return run{start: start, end: end}, false
	}
	first := start / c.trackSize
	end = min(end, (first+maxSearch)*c.trackSize)
	for number := first; number*c.trackSize < end; number++ {
		t := v.tracks[number]
		if t == nil {
			continue
		}
		if i, j := t.overlapping(start, end); i < j {
			if r = t.runs[i]; r.start > start {
				return run{start: start, end: r.start}, false
			}
			return r.from(start).upTo(min(r.end, end)), true
		}
	}
	return run{start: start, end: end}, false
}

// exceeds reports whether so many dirty bytes are more than the policy allows.
func (c *core) exceeds(dirty int64, going, idle bool) bool {
	return dirty*100 > int64(c.cleaning.limit(going, idle))*c.capacity
}

// due updates the clean request flag and returns it.
func (c *core) due() bool {
	c.going = c.exceeds(c.dirty.bytes, c.going, c.cleaning.Policy == Idle && c.drive.idle())
	return c.going
}

// choose offers dirty tracks to take, in the cache's order, until those taken leave room bytes free and either the
// policy is content or they add up to limit bytes.
func (c *core) choose(room, limit int64, take func(*track) bool) {
	due, idle, left := c.due(), c.drive.idle(), c.dirty.bytes
	content := func() bool {
		return left+room <= c.capacity && (!due || c.dirty.bytes-left >= limit || !c.exceeds(left, true, idle))
	}
	if content() {
		return
	}
	for t := range c.victims() {
		if take(t) {
			left -= t.bytes
		}
		if content() {
			return
		}
	}
}

// destaged notes that the backing has what the track held in records before upTo. A track written since stays dirty,
// with its newer runs alone.
func (c *core) destaged(t *track, upTo int64) {
	if t.place == nil {
		return
	}
	if !slices.ContainsFunc(t.runs, func(r run) bool { return r.record >= upTo }) {
		c.unlink(t)
		t.dirty = false
		c.link(t)
		return
	}
	c.edit(t, func() {
		t.runs = slices.DeleteFunc(t.runs, func(r run) bool { return r.record < upTo })
		t.bytes = t.held(t.runs[0].start, t.runs[len(t.runs)-1].end)
	})
}

// evictBefore drops the clean tracks that need a record before tail.
func (c *core) evictBefore(tail int64) {
	for t := range c.clean.all {
		if t.oldest() < tail {
			c.drop(t)
		}
	}
}
