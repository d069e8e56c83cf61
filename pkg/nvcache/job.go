package nvcache

import (
	"cmp"
	"context"
	"errors"
	"slices"
)

// A job is one volume's part of a round.
type job struct {
	volume  *Volume
	backing Backing // nil: park the volume
	zeroes  []run
	losses  []loss
	tracks  []*track
	runs    []run

	// These are as of when the job was planned.
	logged, lossesFound int64
	flushed             bool // a flush has covered all the volume's records

	// outdated says that some of the runs were found damaged, and that the job must be planned again.
	outdated bool
}

var errOutdated = errors.New("the job has met damaged data")

// newJob returns a job for a volume's zeroed and lost ranges. The caller holds mu.
func newJob(v *Volume) *job {
	j := &job{
		volume: v, backing: v.backing, zeroes: slices.Clone(v.zeroes),
		logged: v.logged, lossesFound: v.lossesFound, flushed: v.flushed >= v.logged,
	}
	for _, l := range v.losses {
		l.flushed = v.wasFlushed(l)
		j.losses = append(j.losses, l)
	}
	return j
}

// dropMarks forgets the job's zeroed and lost ranges, which its backing now has. The caller holds mu.
func (j *job) dropMarks() {
	v := j.volume
	v.zeroes = slices.Delete(v.zeroes, 0, len(j.zeroes))
	v.losses = slices.DeleteFunc(v.losses, func(l loss) bool { return l.number <= j.lossesFound })
	for _, l := range j.losses {
		if !l.flushed {
			v.doubted = max(v.doubted, l.record+1)
		}
	}
}

func (c *Cache) perform(j *job) error {
	if j.backing == nil {
		return c.park(j)
	}
	return c.copyOut(j, backingTarget{Backing: j.backing, log: c.log, logged: j.logged})
}

// target is where a job goes: a backing, a parked file, or the head of the log.
type target interface {
	Write(p []byte, off int64) error
	Zero(off, n int64) error
	Lose(off, n int64, flushed bool) error
	Sync() error
}

// backingTarget makes a target of either sort of backing.
type backingTarget struct {
	Backing
	// log, unless it is nil, is synced up to logged before checked data is overwritten.
	log    *log
	logged int64
}

func (b backingTarget) Write(p []byte, off int64) error {
	if err := b.prepare(off, int64(len(p))); err != nil {
		return err
	}
	return b.Backing.Write(p, off)
}

func (b backingTarget) Zero(off, n int64) error {
	if err := b.prepare(off, n); err != nil {
		return err
	}
	return b.Backing.Zero(off, n)
}

func (b backingTarget) Lose(off, n int64, flushed bool) error {
	if checked, ok := b.Backing.(CheckedBacking); ok {
		return checked.Lose(off, n, flushed)
	}
	return lossError(span{off, off + n})
}

func (b backingTarget) prepare(off, n int64) error {
	checked, ok := b.Backing.(CheckedBacking)
	if !ok || b.log == nil || b.log.durable.Load() >= b.logged || !checked.Overwrites(off, n) {
		return nil
	}
	return b.log.syncTo(context.Background(), b.logged)
}

// copyOut applies a job to a target durably. Adjacent runs become one write. The caller has the destaging turn.
func (c *Cache) copyOut(j *job, to target) error {
	for _, z := range j.zeroes {
		if err := to.Zero(z.start, z.end-z.start); err != nil {
			return err
		}
	}
	for _, l := range j.losses { // any zeroes under them are older
		if err := to.Lose(l.start, l.end-l.start, l.flushed); err != nil {
			return err
		}
	}
	slices.SortFunc(j.runs, func(a, b run) int { return cmp.Compare(a.start, b.start) })
	for runs := j.runs; len(runs) > 0; {
		count, start := 1, runs[0].start
		for count < len(runs) && runs[count].start == runs[count-1].end && runs[count].end-start <= maxRecordData {
			count++
		}
		data, err := c.gather(j, runs[:count])
		if errors.Is(err, errUnreadable) { // a loss may follow, which the target must not be told of between a Write and a Sync
			return errors.Join(err, to.Sync())
		}
		if err == nil && !j.outdated { // if it is, the rest is still read, so that one more round settles all damage
			err = to.Write(data, start)
		}
		if err != nil {
			return err
		}
		runs = runs[count:]
	}
	if err := to.Sync(); err != nil || !j.outdated {
		return err
	}
	return errOutdated
}

// gather reads and verifies adjacent runs. The drive may have damaged them, or the kernel may have dropped them after
// failing to write them, which only a sync would tell.
func (c *Cache) gather(j *job, runs []run) ([]byte, error) {
	start := runs[0].start
	size := int(runs[len(runs)-1].end - start)
	c.buffer = slices.Grow(c.buffer[:0], size)[:size]
	for _, r := range runs {
		p := c.buffer[r.start-start : r.end-start]
		sound, err := j.volume.fetch(r, p)
		if err != nil {
			return nil, err
		}
		j.outdated = j.outdated || !sound
	}
	return c.buffer, nil
}
