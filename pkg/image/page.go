package image

import (
	"encoding/binary"
	"fmt"
	"math/bits"
)

// The plain form of a manifest page, little-endian:
//
//	0  4  "PLMF"
//	4  1  format version
//	5  1  level: the entries of level 0 name data chunks, those of level n name pages of level n-1
//	6  1  in the root, log2 of the chunk size; otherwise zero
//	7  1  zero
//	8  8  in the root, the image's size in bytes; otherwise zero
//	16    up to 1024 digests
//
// A zero digest stands for a subtree of zeros, and trailing ones are left out. The root has the lowest level that
// covers the image, and only the root may be empty. So given content has exactly one manifest. A page below the root
// says nothing of its position or its image, so equal regions share their pages. Levels fall by one at each step,
// which ends every descent whatever the pages hold.
const (
	pageMagic      = "PLMF"
	pageVersion    = 1
	pageHeaderSize = 16

	fanoutBits = 10
	fanout     = 1 << fanoutBits
	// maxLevels covers MaxSize in chunks of MinChunkSize.
	maxLevels = 4

	pageKind = "manifest page"
)

// geometry is the shape of an image. Pages below the root carry the zero geometry.
type geometry struct {
	size       int64
	chunkShift uint8
}

func newGeometry(size int64, chunkSize int) (geometry, error) {
	if size <= 0 || size > MaxSize || size%SectorSize != 0 {
		return geometry{}, fmt.Errorf("image size %d is not a multiple of %d from %[2]d to %d", size, SectorSize, MaxSize)
	}
	return geometry{size, uint8(bits.TrailingZeros(uint(chunkSize)))}, CheckChunkSize(chunkSize)
}

func (g geometry) chunks() int64 { return (g.size-1)>>g.chunkShift + 1 }

func (g geometry) rootLevel() int {
	level := 0
	for span(level+1) < g.chunks() {
		level++
	}
	return level
}

// span is how many chunks one entry of the level covers.
func span(level int) int64 { return 1 << (level * fanoutBits) }

// page is a parsed page that still points into its plain form.
type page struct {
	level    int
	geometry geometry
	entries  []byte
}

func (p page) count() int { return len(p.entries) / digestSize }

// slot returns which entry covers the chunk at index, given that the page does.
func (p page) slot(index int64) int { return int(index>>(p.level*fanoutBits)) & (fanout - 1) }

func (p page) entry(slot int) Digest {
	if slot >= p.count() {
		return Digest{}
	}
	return Digest(p.entries[slot*digestSize:])
}

// within reports whether every entry starts inside a run of that many chunks.
func (p page) within(chunks int64) bool { return int64(p.count()-1)*span(p.level) < chunks }

func (p page) marshal() []byte {
	plain := make([]byte, 0, pageHeaderSize+len(p.entries))
	plain = append(plain, pageMagic...)
	plain = append(plain, pageVersion, byte(p.level), p.geometry.chunkShift, 0)
	plain = binary.LittleEndian.AppendUint64(plain, uint64(p.geometry.size))
	return append(plain, p.entries...)
}

// parsePage checks what holds for every page. It takes constant time, for it runs at every lookup.
func parsePage(d Digest, plain []byte) (page, error) {
	if len(plain) < pageHeaderSize || string(plain[:4]) != pageMagic {
		return page{}, corrupt(pageKind, d, "it has no page header")
	}
	p := page{
		level:    int(plain[5]),
		geometry: geometry{size: int64(binary.LittleEndian.Uint64(plain[8:])), chunkShift: plain[6]},
		entries:  plain[pageHeaderSize:],
	}
	switch {
	case plain[4] > pageVersion:
		return page{}, newer(pageKind, d, plain[4], pageVersion)
	case plain[4] != pageVersion || p.level >= maxLevels || plain[7] != 0:
		return page{}, corrupt(pageKind, d, "its header is malformed")
	case len(p.entries)%digestSize != 0 || p.count() > fanout:
		return page{}, corrupt(pageKind, d, "it has %d bytes of entries", len(p.entries))
	case p.count() > 0 && p.entry(p.count()-1).IsZero():
		return page{}, corrupt(pageKind, d, "it ends in a zero entry")
	}
	return p, nil
}
