package disk

import (
	"slices"
	"sort"
)

// extent is the bytes from start up to end.
type extent struct{ start, end int64 }

// extents is a set of bytes: sorted extents that neither overlap nor touch.
type extents []extent

// touching returns the bounds of the members that overlap or adjoin e.
func (s extents) touching(e extent) (i, j int) {
	i = sort.Search(len(s), func(k int) bool { return s[k].end >= e.start })
	j = sort.Search(len(s), func(k int) bool { return s[k].start > e.end })
	return i, j
}

func (s *extents) add(e extent) {
	if e.start >= e.end {
		return
	}
	i, j := s.touching(e)
	if i < j {
		e = extent{min(e.start, (*s)[i].start), max(e.end, (*s)[j-1].end)}
	}
	*s = slices.Replace(*s, i, j, e)
}

func (s *extents) remove(e extent) {
	i, j := s.touching(e)
	if i >= j {
		return
	}
	before, after := extent{(*s)[i].start, e.start}, extent{e.end, (*s)[j-1].end}
	*s = slices.Delete(*s, i, j)
	s.add(before)
	s.add(after)
}

// missing returns the parts of e that are not in the set.
func (s extents) missing(e extent) extents {
	var gaps extents
	i, j := s.touching(e)
	for _, member := range s[i:j] {
		gaps.add(extent{e.start, member.start})
		e.start = member.end
	}
	gaps.add(e)
	return gaps
}
