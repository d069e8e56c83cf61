package nvcache

import (
	"errors"
	"fmt"
	"maps"
	"slices"
)

// Data that the drive refuses to read is not lost: it stays dirty, and each read, flush and round of destaging that needs
// it tries again. It becomes a loss only when a write or a resize cannot go on otherwise, and its page is confirmed bad.

// readRun reads a run into p, and returns the parts of p that are damaged and those that are unreadable.
func (l *log) readRun(pages pageReader, r run, p []byte) (damaged, unreadable []span, err error) {
	if r.unverified != nil {
		return l.readUnverified(pages, r, p)
	}
	unreadable, err = l.readAt(pages, p, r.data)
	if err != nil {
		return nil, nil, err
	}
	return without(r.sums.damaged(p), unreadable), unreadable, nil
}

// readUnverified is readRun for a run that has no checksums in memory, and so needs its whole record.
func (l *log) readUnverified(pages pageReader, r run, p []byte) (damaged, unreadable []span, _ error) {
	want, whole := r.unverified, []span{{0, int64(len(p))}}
	reader := l.reader(pages, func(found *record) bool { return found.salt == want.salt })
	reader.reach = want.n
	found, err := reader.read(want.position)
	switch {
	case err != nil:
		return nil, nil, err
	case found.obscured:
		return nil, whole, nil
	case !found.found() || found.n != want.n || found.data == nil:
		return whole, nil, nil
	}
	part := span{r.start - want.off, r.end - want.off}
	copy(p, found.data[part.start:part.end])
	return within(found.damaged, part), within(found.unreadable, part), nil
}

// fetch reads a run into p, and reports whether it is sound. If it is not and there is no error, the index has changed:
// the sectors are now lost or the backing's.
func (v *Volume) fetch(r run, p []byte) (sound bool, _ error) {
	l := v.cache.log
	damaged, unreadable, err := l.readRun(pageReader{file: l.file}, r, p)
	switch {
	case r.record < l.tail.Load(): // the record's space may have been used again under the read
		return false, nil
	case err != nil:
		return false, err
	case len(damaged) == 0 && len(unreadable) == 0:
		return true, nil
	}
	v.cache.mu.Lock()
	defer v.cache.mu.Unlock()
	v.giveUpParts(r, damaged)
	for _, u := range unreadable {
		if s := (span{r.start + u.start, r.start + u.end}); v.dropCleanCopies(s, r.record) != nil {
			v.noteUnreadable(r.record)
			return false, fmt.Errorf("%d bytes at offset %d of the volume: %w", s.end-s.start, s.start, errUnreadable)
		}
	}
	return false, nil
}

// noteUnreadable remembers a record whose dirty data was refused. The caller holds the cache's mutex.
func (v *Volume) noteUnreadable(record int64) {
	if v.unreadable == nil {
		v.unreadable = map[int64]bool{}
	}
	v.unreadable[record] = true
}

// unreadableRuns returns the dirty runs of the noted records from a position on. The caller holds the cache's mutex.
func (v *Volume) unreadableRuns(from int64) (runs []run) {
	tail := v.cache.log.tail.Load()
	maps.DeleteFunc(v.unreadable, func(record int64, _ bool) bool { return record < tail })
	if len(v.unreadable) == 0 {
		return nil
	}
	for _, t := range v.tracks {
		for _, r := range t.runs {
			if t.dirty && r.record >= from && v.unreadable[r.record] {
				runs = append(runs, r)
			}
		}
	}
	return runs
}

// awaitsLog reports whether the volume's destaging has failed for unreadable data. The caller holds the cache's mutex.
func (v *Volume) awaitsLog() bool { return errors.Is(v.failure, errUnreadable) }

// refetch fails if any of the runs is still unreadable.
func (v *Volume) refetch(runs []run) error {
	for _, r := range runs {
		if _, err := v.fetch(r, make([]byte, r.end-r.start)); err != nil {
			return err
		}
	}
	return nil
}

// maxSettlements bounds how often one write or resize settles unreadable data, since a drive may refuse a page and answer
// for it by turns.
const maxSettlements = 64

// unreadableSettler returns a function that reads the noted records again, gives up what lies in bad pages, and destages.
// It reports whether there was anything to settle. Its caller has both turns.
func (c *Cache) unreadableSettler() func() (bool, error) {
	left := maxSettlements
	return func() (worked bool, err error) {
		if left == 0 {
			return false, nil
		}
		left--
		c.mu.Lock()
		volumes := slices.Collect(maps.Values(c.volumes))
		c.mu.Unlock()
		pages := checkedReader(c.log.file, c.log.confirmPage(c.clock))
		for _, v := range volumes {
			settled, failure := v.settle(pages)
			worked, err = worked || settled, errors.Join(err, failure)
		}
		if worked {
			_, _ = c.destage(goal{everything: true}) // the volumes keep their failures
		}
		return worked, err
	}
}

// settle leaves the volume's noted records readable or given up, and reports whether it had any to settle.
func (v *Volume) settle(pages pageReader) (bool, error) {
	c := v.cache
	c.mu.Lock()
	runs, waited := v.unreadableRuns(0), v.awaitsLog()
	c.mu.Unlock()
	for _, r := range runs {
		damaged, unreadable, err := c.log.readRun(pages, r, make([]byte, r.end-r.start))
		if err != nil {
			return false, err
		}
		c.mu.Lock()
		v.giveUpParts(r, slices.Concat(damaged, unreadable))
		c.mu.Unlock()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, r := range runs {
		delete(v.unreadable, r.record)
	}
	if waited {
		v.failure = nil
	}
	return waited || len(runs) > 0, nil
}
