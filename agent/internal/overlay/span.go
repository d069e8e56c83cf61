package overlay

import (
	"cmp"
	"slices"
)

// A span is the bytes of a volume from start up to end.
type span struct{ start, end int64 }

func (s span) length() int64 { return s.end - s.start }

func (s span) overlaps(other span) bool { return s.start < other.end && other.start < s.end }

// all reports whether extent finds the whole span written, or the whole span unwritten.
func (s span) all(written bool, extent func(off, limit int64) (int64, bool, error)) (bool, error) {
	for off := s.start; off < s.end; {
		n, found, err := extent(off, s.end-off)
		if err != nil || found != written {
			return false, err
		}
		off += n
	}
	return true, nil
}

// merge sorts spans that do not overlap, and returns them with neighbours joined.
func merge(spans []span) (merged []span) {
	slices.SortFunc(spans, func(a, b span) int { return cmp.Compare(a.start, b.start) })
	for _, s := range spans {
		if last := len(merged) - 1; last >= 0 && merged[last].end == s.start {
			merged[last].end = s.end
		} else {
			merged = append(merged, s)
		}
	}
	return merged
}

// without returns what is left of spans when another is cut out of them.
func without(spans []span, cut span) (left []span) {
	for _, s := range spans {
		for _, part := range []span{{s.start, min(s.end, cut.start)}, {max(s.start, cut.end), s.end}} {
			if part.length() > 0 {
				left = append(left, part)
			}
		}
	}
	return left
}
