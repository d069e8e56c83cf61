package nvcache

import (
	"fmt"
	"slices"
)

// A loss is a range whose newest data is gone. It keeps its record in the log, where replay finds the damage again, until
// the backing has been told or the range is written anew.
type loss struct {
	span
	record  int64
	flushed bool  // known to be, wherever the record lies
	number  int64 // counts the volume's losses in the order that they were found
}

func lossError(s span) error {
	return fmt.Errorf("%w: the %d bytes at offset %d of the volume are lost", ErrCorrupt, s.end-s.start, s.start)
}

// The callers of the methods below hold the cache's mutex.

// dropCleanCopies removes the clean tracks that the index takes from a record in s, since the backing has their data. It
// returns what dirty tracks take from there.
func (v *Volume) dropCleanCopies(s span, record int64) (dirty []span) {
	core := v.cache.core
	for at := s.start; at < s.end; {
		r, cached := core.find(v, at, s.end)
		at = r.end
		switch t := v.tracks[r.start/core.trackSize]; {
		case !cached || r.record != record:
		case t.dirty:
			dirty = append(dirty, span{r.start, r.end})
		default:
			core.drop(t)
		}
	}
	return dirty
}

// giveUpParts removes what the index still takes from parts of a run, which count from its start.
func (v *Volume) giveUpParts(r run, parts []span) {
	if len(parts) == 0 {
		return
	}
	for _, part := range parts {
		for _, s := range v.dropCleanCopies(span{r.start + part.start, r.start + part.end}, r.record) {
			v.lose(s, r.record, false)
		}
	}
	if _, checked := v.backing.(CheckedBacking); len(v.losses) > 0 && v.backing != nil && !checked {
		v.backing, v.broken = nil, lossError(v.losses[0].span)
	}
	v.cache.wakeDestager()
}

// lose marks a range as lost. No other loss overlaps it.
func (v *Volume) lose(s span, record int64, flushed bool) {
	v.cache.core.erase(v, s.start, s.end)
	v.lossesFound++
	v.losses = append(v.losses, loss{s, record, flushed, v.lossesFound})
}

// heal takes a range out of the losses, and reports whether it met any.
func (v *Volume) heal(s span) bool {
	meets := func(l loss) bool { return l.start < s.end && s.start < l.end }
	if !slices.ContainsFunc(v.losses, meets) {
		return false
	}
	for _, l := range v.losses { // which leaves out those that it appends
		if before := l; meets(l) && l.start < s.start {
			before.end = s.start
			v.losses = append(v.losses, before)
		}
		if after := l; meets(l) && s.end < l.end {
			after.start = s.end
			v.losses = append(v.losses, after)
		}
	}
	v.losses = slices.DeleteFunc(v.losses, meets)
	return true
}

func (v *Volume) wasFlushed(l loss) bool { return l.flushed || l.record < v.flushed }

// coverByFlush decides a flush for which the log has been synced up to logged.
func (v *Volume) coverByFlush(logged int64) error {
	if v.broken != nil { // its losses may have been parked meanwhile
		return v.closed()
	}
	for _, l := range v.losses {
		if !v.wasFlushed(l) {
			return fmt.Errorf("flush: %w", lossError(l.span))
		}
	}
	// The backing may yet fail this flush. So while replay could find such a loss again, it must stay unflushed.
	if v.doubted <= v.cache.log.tail.Load() {
		v.flushed = max(v.flushed, logged)
	}
	return nil
}
