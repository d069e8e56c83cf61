package nvcache

import (
	"hash/crc32"

	"github.com/paceline-io/paceline/pkg/disk"
)

// sectorSums has a CRC-32C for each sector of some data. The index keeps them in memory, so that a read verifies the
// sectors that it returns and reads no others. They are never changed.
type sectorSums []uint32

// groupSums is what a header has room for. The sectors of a record are shared out in groups of equal length, from one
// sector in a record of up to 32 KiB to eight in the longest, and the checksums of each group are folded into one.
type groupSums [64]uint32

// A span is a range of bytes, in a volume or in a buffer.
type span struct{ start, end int64 }

// extend adds a span to a sorted list, and joins it to the last if they touch.
func extend(spans []span, s span) []span {
	if last := len(spans) - 1; last >= 0 && spans[last].end == s.start {
		spans[last].end = s.end
		return spans
	}
	return append(spans, s)
}

// without returns what the sorted spans have outside the sorted holes.
func without(spans, holes []span) (rest []span) {
	for _, s := range spans {
		for _, h := range holes {
			if h.start < s.end && s.start < h.end {
				if s.start < h.start {
					rest = append(rest, span{s.start, h.start})
				}
				s.start = h.end
			}
		}
		if s.start < s.end {
			rest = append(rest, s)
		}
	}
	return rest
}

// within returns what the spans have inside bounds, counted from its start.
func within(spans []span, bounds span) (inside []span) {
	for _, s := range spans {
		if start, end := max(s.start, bounds.start), min(s.end, bounds.end); start < end {
			inside = append(inside, span{start - bounds.start, end - bounds.start})
		}
	}
	return inside
}

func sumSectors(data []byte) sectorSums {
	sums := make(sectorSums, len(data)/disk.SectorSize)
	for i := range sums {
		sums[i] = crc32.Checksum(data[i*disk.SectorSize:][:disk.SectorSize], castagnoli)
	}
	return sums
}

// damaged returns the parts of data that do not match. The checksums start where data does, and may go beyond it.
func (s sectorSums) damaged(data []byte) (spans []span) {
	for at := int64(0); at < int64(len(data)); at += disk.SectorSize {
		if crc32.Checksum(data[at:at+disk.SectorSize], castagnoli) != s[at/disk.SectorSize] {
			spans = extend(spans, span{at, at + disk.SectorSize})
		}
	}
	return spans
}

func (s sectorSums) groupLength() int { return (len(s) + len(groupSums{}) - 1) / len(groupSums{}) }

func (s sectorSums) groups() (g groupSums) {
	const odd = 0x01000193 // so a change to any one checksum changes the result
	length := s.groupLength()
	for i, sum := range s {
		g[i/length] = g[i/length]*odd + sum
	}
	return g
}

// wholeGroups widens sorted parts of the data to the groups that they touch.
func (s sectorSums) wholeGroups(parts []span) (spans []span) {
	length, size := int64(s.groupLength())*disk.SectorSize, int64(len(s))*disk.SectorSize
	for start := int64(0); start < size && len(parts) > 0; start += length {
		if group := (span{start, min(start+length, size)}); within(parts, group) != nil {
			spans = extend(spans, group)
		}
	}
	return spans
}

// damagedGroups returns the parts of the data that do not match what its header has stored.
func (s sectorSums) damagedGroups(stored groupSums) (spans []span) {
	length, size := int64(s.groupLength())*disk.SectorSize, int64(len(s))*disk.SectorSize
	for i, sum := range s.groups() {
		if start := int64(i) * length; sum != stored[i] && start < size {
			spans = extend(spans, span{start, min(start+length, size)})
		}
	}
	return spans
}
