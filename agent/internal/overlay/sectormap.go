package overlay

import (
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/paceline-io/paceline/pkg/disk"
)

// The states of a region. No single flipped bit turns one into another.
const (
	untouched = 0x00
	partial   = 0x0f // its leaf says which sectors are written
	full      = 0xff
)

// maxLeaves bounds the synced leaves kept in memory: 1 MiB of them, for 4 GiB of partly written regions.
const maxLeaves = 256

// sectorMap records which sectors of a volume were written or zeroed. Its file is sparse:
//
//	0     the header
//	4096  the directory: one state byte for each region, padded to a multiple of 4096
//	then  a leaf for each region, meaningful only while that is partial
//
// Bits are only ever set, and states only ever rise. So the file is updated in place and in any order: whatever mix of
// old and new sectors a crash leaves, it claims no more than the data file holds, and the write cache has the rest.
//
// extent may be called from anywhere; mark and sync from one goroutine at a time.
type sectorMap struct {
	file disk.File
	size int64

	mu        sync.RWMutex
	directory []byte
	leaves    map[int64]*leaf // some of the partial regions', and all that are unsynced
	unsynced  map[int64]bool  // regions whose leaf has changed
	blocks    map[int64]bool  // unsynced blocks of the directory
	syncs     int64           // rises whenever a leaf that was changed may leave memory
}

func newSectorMap(file disk.File, size int64) *sectorMap {
	regions := (size + regionSize - 1) / regionSize
	return &sectorMap{
		file: file, size: size, directory: make([]byte, regions),
		leaves: map[int64]*leaf{}, unsynced: map[int64]bool{}, blocks: map[int64]bool{},
	}
}

func (m *sectorMap) leafOffset(region int64) int64 {
	blocks := (int64(len(m.directory)) + leafSize - 1) / leafSize
	return (1 + blocks + region) * leafSize
}

func (m *sectorMap) fileSize() int64 { return m.leafOffset(int64(len(m.directory))) }

// load reads the directory. Leaves are read when they are needed.
func (m *sectorMap) load() error {
	if _, err := m.file.ReadAt(m.directory, leafSize); err != nil {
		return fmt.Errorf("read %s: %w", mapName, err)
	}
	for region, state := range m.directory {
		if state != untouched && state != partial && state != full {
			return fmt.Errorf("%w: %s has a bad state for region %d", errDamaged, mapName, region)
		}
	}
	return nil
}

func (m *sectorMap) empty() bool {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return !slices.ContainsFunc(m.directory, func(state byte) bool { return state != untouched })
}

// extent returns the length, from 512 to limit, of a run at off that is all written or all unwritten.
func (m *sectorMap) extent(off, limit int64) (n int64, written bool, err error) {
	for {
		if n, written = m.extentInMemory(off, limit); n > 0 {
			return n, written, nil
		}
		if err := m.fetch(off / regionSize); err != nil {
			return 0, false, err
		}
	}
}

// extentInMemory returns 0 if it lacks the leaf.
func (m *sectorMap) extentInMemory(off, limit int64) (n int64, written bool) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	region := off / regionSize
	if state := m.directory[region]; state != partial {
		for region++; region*regionSize < off+limit && m.directory[region] == state; {
			region++
		}
		return min(limit, region*regionSize-off), state == full
	}
	l := m.leaves[region]
	if l == nil {
		return 0, false
	}
	from := off % regionSize / disk.SectorSize
	end, written := l.run(from, min(from+limit/disk.SectorSize, regionSectors))
	return (end - from) * disk.SectorSize, written
}

// fetch reads a leaf into memory, unless what it read may have gone stale meanwhile. Callers look again.
func (m *sectorMap) fetch(region int64) error {
	m.mu.RLock()
	syncs := m.syncs
	m.mu.RUnlock()
	l := new(leaf)
	if _, err := m.file.ReadAt(l[:], m.leafOffset(region)); err != nil {
		return fmt.Errorf("read %s: %w", mapName, err)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.syncs == syncs && m.leaves[region] == nil && m.directory[region] == partial {
		m.evict(maxLeaves - 1)
		m.leaves[region] = l
	}
	return nil
}

// evict drops synced leaves, at random, until no more than keep are left.
func (m *sectorMap) evict(keep int) {
	for region := range m.leaves {
		if len(m.leaves)-len(m.unsynced) <= keep {
			return
		}
		if !m.unsynced[region] {
			delete(m.leaves, region)
		}
	}
}

// mark records n bytes at off as written, in memory.
func (m *sectorMap) mark(off, n int64) error {
	for end := off + n; off < end; {
		region := off / regionSize
		start := region * regionSize
		stop := min(end, start+regionSize)
		if m.markInMemory(region, (off-start)/disk.SectorSize, (stop-start)/disk.SectorSize) {
			off = stop
		} else if err := m.fetch(region); err != nil {
			return err
		}
	}
	return nil
}

// markInMemory sets sectors [from, to) of a region, and returns false if it lacks the leaf.
func (m *sectorMap) markInMemory(region, from, to int64) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	sectors := min(regionSize, m.size-region*regionSize) / disk.SectorSize
	if m.directory[region] == full {
		return true
	}
	if to-from < sectors {
		if m.directory[region] == untouched {
			m.directory[region], m.leaves[region], m.blocks[region/leafSize] = partial, new(leaf), true
		}
		l := m.leaves[region]
		if l == nil || l.covers(from, to) {
			return l != nil
		}
		l.set(from, to)
		m.unsynced[region] = true
		if !l.covers(0, sectors) {
			return true
		}
	}
	m.directory[region], m.blocks[region/leafSize] = full, true
	delete(m.leaves, region)
	delete(m.unsynced, region)
	return true
}

// sync makes the marks durable. The data that they stand for must be so already. After an error all stays unsynced.
func (m *sectorMap) sync() error {
	// Only mark changes what is written here, so the bytes need no lock once they are found.
	writes := map[int64][]byte{}
	m.mu.RLock()
	for block := range m.blocks {
		writes[(1+block)*leafSize] = m.directory[block*leafSize : min((block+1)*leafSize, int64(len(m.directory)))]
	}
	for region := range m.unsynced {
		writes[m.leafOffset(region)] = m.leaves[region][:]
	}
	m.mu.RUnlock()
	if len(writes) == 0 {
		return nil
	}
	for _, off := range slices.Sorted(maps.Keys(writes)) {
		if _, err := m.file.WriteAt(writes[off], off); err != nil {
			return err
		}
	}
	if err := m.file.Sync(); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	clear(m.blocks)
	clear(m.unsynced)
	m.syncs++
	m.evict(maxLeaves)
	return nil
}
