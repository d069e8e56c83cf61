package overlay

import (
	"github.com/paceline-io/paceline/internal/base/bufpool"
	"github.com/paceline-io/paceline/pkg/disk"
)

// runInFile answers a short lookup from the one or two sectors of a leaf that have its words, and keeps nothing. Once
// memory is full of nodes, that is far cheaper than decoding the whole leaf only to evict another. So the kernel's page
// cache holds the map of a large volume, and can give that memory back.
//
// It returns 0 for all else, and on any error or damage. The caller then fetches the node, which deals with those.
func (m *sectorMap) runInFile(id nodeID, off, limit int64, sums *[fanout]word) (length int64, kind word) {
	if id.level > 0 || limit > sectorWords*disk.SectorSize {
		return 0, 0
	}
	m.mu.RLock()
	epoch, full := m.epoch, len(m.nodes)-len(m.unsynced) >= maxNodes
	m.mu.RUnlock()
	if !full {
		return 0, 0
	}

	first, last := id.index(off), min(fanout-1, id.index(off+limit-1))
	var buffer [2 * sectorWords]word
	words := m.readWords(id, first, last, &buffer)
	m.mu.RLock()
	current := m.fileIsCurrent(id, epoch)
	m.mu.RUnlock()
	if words == nil || !current {
		return 0, 0
	}
	count, kind := leadingRun(words, sums)
	return min(limit, int64(count)*disk.SectorSize), kind
}

// readWords returns the words of a leaf from first to last, which lie in at most two sectors, or nil if those are not sound.
func (m *sectorMap) readWords(id nodeID, first, last int, into *[2 * sectorWords]word) []word {
	firstSector, sectors := first/sectorWords, last/sectorWords-first/sectorWords+1
	stored, at := bufpool.Get(sectors*disk.SectorSize), m.offsetOf(id)+int64(firstSector)*disk.SectorSize
	defer stored.Release()
	if _, err := m.file.ReadAt(stored.Bytes, at); err != nil {
		return nil
	}
	for i := range sectors {
		sector := stored.Bytes[i*disk.SectorSize:]
		if !m.seed.isSealed(sector, at+int64(i)*disk.SectorSize) {
			return nil
		}
		decodeWords(into[i*sectorWords:], sector)
	}
	return into[first%sectorWords:][:last-first+1]
}

// leadingRun returns how many of the first words are of one kind. If that is summed and sums is not nil, sums gets them.
func leadingRun(words []word, sums *[fanout]word) (count int, kind word) {
	count, kind = 1, words[0].kind()
	for count < len(words) && words[count].kind() == kind {
		count++
	}
	if kind == summed && sums != nil {
		copy(sums[:], words[:count])
	}
	return count, kind
}
