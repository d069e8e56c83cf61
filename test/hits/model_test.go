package hits_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"sync"
)

// A version is what a write leaves in a sector: the image's bytes for 0, zeros for a multiple of 3, and otherwise the
// version and the sector's number over and over.
type version uint32

func (v version) isTrim() bool { return v > 0 && v%3 == 0 }

func (v version) fill(p []byte, sector int) {
	switch {
	case v == 0:
		copy(p[:sectorSize], content()[sector*sectorSize:])
	case v.isTrim():
		clear(p[:sectorSize])
	default:
		binary.LittleEndian.PutUint64(p, uint64(v)<<32|uint64(sector))
		for n := 8; n < sectorSize; n *= 2 {
			copy(p[n:], p[:n])
		}
	}
}

// model knows what each sector may hold. No two writes to a sector overlap in time.
type model struct {
	mu sync.Mutex
	// history has each sector's versions in order, of which the one at settled has been acknowledged.
	history [][]version
	settled []int
	last    version
}

func newModel() *model {
	m := &model{history: make([][]version, imageSize/sectorSize), settled: make([]int, imageSize/sectorSize)}
	for sector := range m.history {
		m.history[sector] = []version{0}
	}
	return m
}

// beginWrite returns a new version for some sectors, and what to call once it has been acknowledged.
func (m *model) beginWrite(first, count int) (_ version, acknowledged func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.last++
	for sector := first; sector < first+count; sector++ {
		m.history[sector] = append(m.history[sector], m.last)
	}
	return m.last, func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		for sector := first; sector < first+count; sector++ {
			m.settled[sector] = len(m.history[sector]) - 1
		}
	}
}

// beginRead returns the check for a read that starts now. Each sector must have the last version acknowledged by now,
// or a later one.
func (m *model) beginRead(first, count int) (check func(got []byte) error) {
	m.mu.Lock()
	oldest := slices.Clone(m.settled[first : first+count])
	m.mu.Unlock()
	return func(got []byte) error {
		m.mu.Lock()
		histories := slices.Clone(m.history[first : first+count])
		m.mu.Unlock()
		want := make([]byte, sectorSize)
		for i, history := range histories {
			allowed := history[oldest[i]:]
			matches := func(v version) bool {
				v.fill(want, first+i)
				return bytes.Equal(got[i*sectorSize:][:sectorSize], want)
			}
			if !slices.ContainsFunc(allowed, matches) {
				return fmt.Errorf("sector %d starts with %x, and is none of the versions %v", first+i, got[i*sectorSize:][:8], allowed)
			}
		}
		return nil
	}
}
