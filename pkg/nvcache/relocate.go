package nvcache

import (
	"cmp"
	"context"
	"errors"
	"slices"
)

// On a full disk, what a volume has in the log can go neither to its backing nor to a parked file. So that it does not
// pin the tail, it is logged again at the head, oldest first, in the part of the ring that is kept free for that.
//
// A copy says only what its range reads as now, so it is an ordinary record wherever replay starts. Copies are synced
// before the tail moves, and before anything else is appended.

// relocate moves as many of the oldest records before a position as there is space for, and advances the tail. It reports
// whether it has achieved anything. The caller has both turns.
func (c *Cache) relocate(before int64) (worked bool, err error) {
	space, err := c.log.prepareToFill()
	if err != nil {
		return false, err
	}
	c.mu.Lock()
	jobs := c.planRelocation(before, space)
	c.mu.Unlock()
	for _, j := range jobs {
		failure := c.copyOut(&j.job, relocator{c, j.volume})
		if errors.Is(failure, errRingFull) { // the copies so far may still free the tail
			break
		}
		if failure != nil && !errors.Is(failure, errOutdated) {
			err = failure
			break
		}
		c.mu.Lock()
		j.volume.zeroes = slices.Delete(j.volume.zeroes, 0, j.wholeZeroes)
		c.mu.Unlock()
	}
	if err = errors.Join(err, c.log.syncTo(context.Background(), c.log.head.Load())); err != nil {
		return false, err
	}
	if tail := c.oldestNeeded(); tail > c.log.tail.Load() {
		err = c.checkpoint(tail)
		return err == nil, err
	}
	return len(jobs) > 0, nil
}

// A relocation is a job whose zeroes are what newer records have left of the volume's first wholeZeroes.
type relocation struct {
	job
	wholeZeroes int
}

// A pin is something that keeps a record in the log.
type pin struct {
	volume *Volume
	kind   recordKind
	run    run
	loss   loss
}

// pins lists those of the records before a position, oldest first. The caller holds mu.
func (c *Cache) pins(before int64) (pins []pin) {
	for t := range c.core.dirty.all {
		for _, r := range t.runs {
			pins = append(pins, pin{volume: t.volume, kind: kindWrite, run: r})
		}
	}
	for _, v := range c.volumes {
		for _, z := range v.zeroes {
			pins = append(pins, pin{volume: v, kind: kindZero, run: z})
		}
		for _, l := range newJob(v).losses {
			pins = append(pins, pin{volume: v, kind: kindLoss, run: run{record: l.record}, loss: l})
		}
	}
	pins = slices.DeleteFunc(pins, func(p pin) bool { return p.run.record >= before })
	slices.SortFunc(pins, func(a, b pin) int { return cmp.Compare(a.run.record, b.run.record) })
	return pins
}

// planRelocation takes the oldest pins whose copies are sure to fit in space. The caller holds mu.
func (c *Cache) planRelocation(before, space int64) (jobs []*relocation) {
	byVolume := map[*Volume]*relocation{}
	for _, p := range c.pins(before) {
		var zeroes []run
		switch n := p.run.end - p.run.start; p.kind {
		case kindWrite:
			space -= n + (n+c.log.maxData()-1)/c.log.maxData()*recordOverhead
		case kindZero:
			zeroes = p.volume.stillZero(p.run)
			space -= int64(len(zeroes)) * recordOverhead
		default:
			space -= recordOverhead
		}
		if space < 0 {
			break
		}
		j := byVolume[p.volume]
		if j == nil {
			j = &relocation{job: job{volume: p.volume}}
			byVolume[p.volume], jobs = j, append(jobs, j)
		}
		switch p.kind {
		case kindWrite:
			j.runs = append(j.runs, p.run)
		case kindZero:
			j.zeroes, j.wholeZeroes = append(j.zeroes, zeroes...), j.wholeZeroes+1
		default:
			j.losses = append(j.losses, p.loss)
		}
	}
	return jobs
}

// stillZero returns the parts of a zeroed range that nothing has been put over, such as its own copy before a crash.
// The caller holds the cache's mutex.
func (v *Volume) stillZero(z run) (parts []run) {
	for at := z.start; at < z.end; {
		r, where := v.find(at, z.end)
		switch last := len(parts) - 1; {
		case where != zeroed || r.record != z.record:
		case last >= 0 && parts[last].end == r.start:
			parts[last].end = r.end
		default:
			parts = append(parts, r)
		}
		at = r.end
	}
	return parts
}

// errRingFull means that a gap has taken space that the plan had counted on.
var errRingFull = errors.New("the ring has no space for a copy")

// relocator is the target that logs a volume's records again.
type relocator struct {
	cache  *Cache
	volume *Volume
}

func (t relocator) add(r record, data []byte) error {
	c := t.cache
	r.volume, r.flags = t.volume.id, r.flags|flagCopy
	if c.log.used()+r.size() > c.log.ring.Load() {
		return errRingFull
	}
	sums, err := c.log.append(&r, data)
	if err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.indexed = r.end()
	c.index(&r, sums)
	return nil
}

func (t relocator) Write(p []byte, off int64) error {
	for part := range slices.Chunk(p, int(t.cache.log.maxData())) {
		if err := t.add(record{kind: kindWrite, off: off, n: int64(len(part))}, part); err != nil {
			return err
		}
		off += int64(len(part))
	}
	return nil
}

func (t relocator) Zero(off, n int64) error {
	return t.add(record{kind: kindZero, off: off, n: n}, nil)
}

func (t relocator) Lose(off, n int64, flushed bool) error {
	return t.add(record{kind: kindLoss, flags: flushedIf(flushed), off: off, n: n}, nil)
}

// Sync does nothing, since one sync serves the copies of all volumes.
func (relocator) Sync() error { return nil }
