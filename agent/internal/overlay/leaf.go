package overlay

import (
	"encoding/binary"
	"math/bits"

	"github.com/paceline-io/paceline/pkg/disk"
)

const (
	leafSize      = 4096
	regionSectors = leafSize * 8
	regionSize    = regionSectors * disk.SectorSize // 16 MiB
)

// A leaf has a bit for each sector of a region: sector i is bit i%8 of byte i/8.
type leaf [leafSize]byte

// run returns whether sector from is set, and the first sector up to limit that differs from it.
func (l *leaf) run(from, limit int64) (end int64, set bool) {
	set = l[from/8]>>(from%8)&1 == 1
	for end = from; end < limit; end += 64 - end%64 {
		differing := binary.LittleEndian.Uint64(l[end/64*8:])
		if set {
			differing = ^differing
		}
		if differing >>= end % 64; differing != 0 {
			return min(end+int64(bits.TrailingZeros64(differing)), limit), set
		}
	}
	return limit, set
}

// covers reports whether all sectors in [from, to) are set.
func (l *leaf) covers(from, to int64) bool {
	end, set := l.run(from, to)
	return set && end == to
}

func (l *leaf) set(from, to int64) {
	for from < to {
		n := min(8-from%8, to-from)
		l[from/8] |= byte((1<<n - 1) << (from % 8))
		from += n
	}
}
