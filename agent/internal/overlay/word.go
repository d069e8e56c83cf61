package overlay

import (
	"hash/crc32"

	"github.com/paceline-io/paceline/pkg/disk"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A word is what the map says of one sector, or of all the sectors under an entry of an inner node.
type word uint32

const (
	unwritten word = iota // the image shows through
	zeroed
	// damaged sectors were written, and are gone. Reads fail until they are written again.
	damaged
	// lost is damaged for a write that no flush had covered, so flushes fail too.
	lost
	// legacy leaves the answer to the bitmap of format version 1. What that has is read without a checksum.
	legacy
	// branch leaves it to a child node, and so does branchWithLoss, whose child may have lost sectors.
	branch
	branchWithLoss

	// summed and all words above it are checksums of a sector in the data file.
	summed word = 16
)

func (w word) isBranch() bool { return w == branch || w == branchWithLoss }

// kind is the same for all checksums.
func (w word) kind() word { return min(w, summed) }

// hasData reports whether reads of a kind go to the data file.
func (w word) hasData() bool { return w == summed || w == legacy }

// A seed starts the checksums of one overlay. With a sector's place added, it tells that sector from a copy of another.
type seed uint32

func (s seed) checksum(p []byte, off int64) uint32 {
	place := uint64(off / disk.SectorSize)
	return crc32.Update(uint32(s)+uint32(place)+uint32(place>>32), castagnoli, p)
}

// word returns that of a sector of the data file.
func (s seed) word(sector []byte, off int64) word {
	w := word(s.checksum(sector[:disk.SectorSize], off))
	if w < summed {
		w += summed
	}
	return w
}

// words returns those of the sectors of p.
func (s seed) words(p []byte, off int64) []word {
	words := make([]word, len(p)/disk.SectorSize)
	for i := range words {
		words[i] = s.word(p[i*disk.SectorSize:], off+int64(i)*disk.SectorSize)
	}
	return words
}
