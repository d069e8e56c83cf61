package overlay

import (
	"fmt"

	"github.com/paceline-io/paceline/pkg/disk"
)

const (
	regionSectors = pageSize * 8
	regionSize    = regionSectors * disk.SectorSize // 16 MiB
)

// The states of a region.
const (
	untouchedRegion = 0x00
	partialRegion   = 0x0f // its page of bits says which sectors are written
	fullRegion      = 0xff
)

// bitmap is the map of format version 1, which says only whether a sector was written. It is never changed, and is asked
// until migration has entered all of it in the tree. It follows the header's page:
//
//	the directory: a state byte for each region, padded to whole pages
//	a page for each region, in which sector i is bit i%8 of byte i/8
type bitmap struct {
	file disk.File
	size int64
}

// bitmapBefore returns the bitmap that ends where the tree starts. The volume may have grown beyond it.
func bitmapBefore(file disk.File, tree int64) bitmap {
	pages := tree/pageSize - 1 // of which the directory takes one for each 4,096 regions
	return bitmap{file, (pages - (pages+pageSize)/(pageSize+1)) * regionSize}
}

func (b bitmap) regions() int64 { return (b.size + regionSize - 1) / regionSize }

func (b bitmap) pageOffset(region int64) int64 {
	return (1 + (b.regions()+pageSize-1)/pageSize + region) * pageSize
}

// end returns the length of a map's file of version 1.
func (b bitmap) end() int64 { return b.pageOffset(b.regions()) }

// run returns the length, at most limit, of a run at off that is all legacy, unwritten or damaged.
func (b bitmap) run(off, limit int64) (n int64, kind word, err error) {
	region := off / regionSize
	states := make([]byte, min(pageSize, (off+limit-1)/regionSize+1-region))
	if _, err := b.file.ReadAt(states, pageSize+region); err != nil {
		return 0, 0, fmt.Errorf("read %s: %w", mapName, err)
	}
	switch states[0] {
	case partialRegion:
		return b.partialRun(off, min(limit, (region+1)*regionSize-off))
	case untouchedRegion:
		kind = unwritten
	case fullRegion:
		kind = legacy
	default:
		kind = damaged
	}
	same := 1
	for same < len(states) && states[same] == states[0] {
		same++
	}
	return min(limit, (region+int64(same))*regionSize-off), kind, nil
}

func (b bitmap) partialRun(off, limit int64) (n int64, kind word, err error) {
	first := off % regionSize / disk.SectorSize
	end := first + limit/disk.SectorSize
	bits := make([]byte, (end+7)/8-first/8)
	if _, err := b.file.ReadAt(bits, b.pageOffset(off/regionSize)+first/8); err != nil {
		return 0, 0, fmt.Errorf("read %s: %w", mapName, err)
	}
	isSet := func(sector int64) bool { return bits[sector/8-first/8]>>(sector%8)&1 == 1 }
	next := first + 1
	for next < end && isSet(next) == isSet(first) {
		next++
	}
	if isSet(first) {
		kind = legacy
	}
	return (next - first) * disk.SectorSize, kind, nil
}
