package prefetch

import "time"

// tree is a sparse segment tree over chunk indexes. Its zero value is empty.
type tree struct {
	root   *segment
	span   int64 // the root covers [0, span), a power of two
	leaves int64
}

// segment covers a range of chunks, and a leaf covers one. An inner segment holds the greatest of each figure below
// it, so a search skips it whole if it is under the threshold or the reader has it already.
type segment struct {
	halves [2]*segment
	tally
}

// tally is what is known of a chunk.
type tally struct {
	count int64         // instances of the present wave that read it
	past  int64         // weight of those in earlier waves, in units of 1/one
	stamp uint64        // the profile's version when there was last news of it
	mean  time.Duration // in leaves only
}

// update applies change to a chunk's leaf, and carries the result up to the root. No figure may fall. A chunk out of
// range is ignored, and so is a new one beyond MaxChunks.
func (t *tree) update(chunk int64, change func(*tally)) {
	if chunk < 0 || chunk >= indexLimit {
		return
	}
	for ; t.root != nil && chunk >= t.span; t.span *= 2 {
		t.root = &segment{halves: [2]*segment{t.root}, tally: t.root.tally}
	}
	for t.span = max(t.span, 1); chunk >= t.span; {
		t.span *= 2
	}
	t.descend(&t.root, t.span, chunk, change)
}

func (t *tree) descend(at **segment, span, chunk int64, change func(*tally)) {
	if *at == nil {
		if t.leaves == MaxChunks {
			return
		}
		if *at = (&segment{}); span == 1 {
			t.leaves++
		}
	}
	s := *at
	if span == 1 {
		change(&s.tally)
		return
	}
	span /= 2
	t.descend(&s.halves[chunk/span], span, chunk%span, change)
	if half := s.halves[chunk/span]; half != nil {
		s.count, s.past, s.stamp = max(s.count, half.count), max(s.past, half.past), max(s.stamp, half.stamp)
	}
}

// search visits, in order, the leaves that pass. If a leaf passes, any tally with greater figures must too.
func (t *tree) search(passes func(tally) bool, visit func(chunk int64, leaf tally)) {
	t.root.search(0, t.span, passes, visit)
}

func (s *segment) search(first, span int64, passes func(tally) bool, visit func(int64, tally)) {
	switch {
	case s == nil || !passes(s.tally):
	case span == 1:
		visit(first, s.tally)
	default:
		span /= 2
		s.halves[0].search(first, span, passes, visit)
		s.halves[1].search(first+span, span, passes, visit)
	}
}

func (t *tree) each(visit func(chunk int64, leaf tally)) {
	t.search(func(tally) bool { return true }, visit)
}
