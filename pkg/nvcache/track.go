package nvcache

import (
	"container/list"
	"math"
	"slices"
	"sort"

	"github.com/paceline-io/paceline/pkg/disk"
)

// A run is a stretch of a volume whose bytes lie together in one record.
type run struct {
	start, end int64 // in the volume
	record     int64 // the log position of the record
	data       int64 // the log position of the byte at start
	// sums are the checksums of the sectors from start on. A simulation has none.
	sums sectorSums
	// unverified is the run's record if replay could not read the run. Its sums then mean nothing.
	unverified *record
}

// from returns the part of the run from off on.
func (r run) from(off int64) run {
	if len(r.sums) > 0 {
		r.sums = r.sums[(off-r.start)/disk.SectorSize:]
	}
	r.start, r.data = off, r.data+off-r.start
	return r
}

// upTo returns the part of the run before off.
func (r run) upTo(off int64) run {
	r.end = off
	return r
}

// A track holds the cached part of one track of a volume. It is dirty or clean as a whole, and never empty.
type track struct {
	volume *Volume
	number int64
	runs   []run // sorted and disjoint
	bytes  int64
	dirty  bool
	place  *list.Element // on the dirty or the clean list; nil once dropped
}

// overlapping returns the bounds of the runs that meet [start, end).
func (t *track) overlapping(start, end int64) (i, j int) {
	i = sort.Search(len(t.runs), func(k int) bool { return t.runs[k].end > start })
	j = sort.Search(len(t.runs), func(k int) bool { return t.runs[k].start >= end })
	return i, j
}

// held returns how many bytes of [start, end) the track has.
func (t *track) held(start, end int64) (n int64) {
	i, j := t.overlapping(start, end)
	for _, r := range t.runs[i:j] {
		n += min(r.end, end) - max(r.start, start)
	}
	return n
}

// cut removes [start, end), and returns the index at which a run for that range belongs.
func (t *track) cut(start, end int64) int {
	i, j := t.overlapping(start, end)
	if i == j {
		return i
	}
	t.bytes -= t.held(start, end)
	first, last := t.runs[i], t.runs[j-1]
	at, kept := i, make([]run, 0, 2)
	if first.start < start {
		at, kept = i+1, append(kept, first.upTo(start))
	}
	if last.end > end {
		kept = append(kept, last.from(end))
	}
	t.runs = slices.Replace(t.runs, i, j, kept...)
	return at
}

func (t *track) insert(r run) {
	at := t.cut(r.start, r.end)
	t.runs = slices.Insert(t.runs, at, r)
	t.bytes += r.end - r.start
}

// footprint returns how much of the ring the track would take with a record for each run.
func (t *track) footprint() int64 { return t.bytes + int64(len(t.runs))*recordOverhead }

// oldest returns the position of the earliest record that the track needs.
func (t *track) oldest() int64 {
	oldest := int64(math.MaxInt64)
	for _, r := range t.runs {
		oldest = min(oldest, r.record)
	}
	return oldest
}

// extents counts the contiguous stretches of the track.
func (t *track) extents() (n int64) {
	for i, r := range t.runs {
		if i == 0 || r.start != t.runs[i-1].end {
			n++
		}
	}
	return n
}
