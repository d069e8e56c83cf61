package overlay

import (
	"cmp"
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
// Bits are only ever set, and states only ever rise. So the file is updated in place: whatever mix of old and new
// sectors a crash leaves, it claims no more than the data file holds, and the write cache or the journal has the rest.
//
// It is safe for concurrent use, but one call of changes and its store must end before the next begins.
type sectorMap struct {
	file disk.File
	size int64

	mu        sync.RWMutex
	directory []byte
	leaves    map[int64]*leaf // some of the partial regions', and all that are unsynced
	version   int64           // rises with each change
	unsynced  map[int64]int64 // regions whose leaf has changed, with the version of the last change
	blocks    map[int64]int64 // the same for blocks of the directory
	syncs     int64           // rises whenever a leaf that was changed may leave memory
}

func newSectorMap(file disk.File, size int64) *sectorMap {
	regions := (size + regionSize - 1) / regionSize
	return &sectorMap{
		file: file, size: size, directory: make([]byte, regions),
		leaves: map[int64]*leaf{}, unsynced: map[int64]int64{}, blocks: map[int64]int64{},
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
		if m.unsynced[region] == 0 {
			delete(m.leaves, region)
		}
	}
}

// mark records n bytes at off as written, in memory.
func (m *sectorMap) mark(off, n int64) error {
	if err := m.allocate(off/regionSize, (off+n-1)/regionSize); err != nil {
		return err
	}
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

// allocate takes the space that marks from one region to another will need, so that a full disk fails no flush. The
// regions between the two will be full, and need no leaves.
func (m *sectorMap) allocate(first, last int64) error {
	m.mu.RLock()
	needed := slices.Contains(m.directory[first:last+1], untouched)
	m.mu.RUnlock()
	if !needed {
		return nil
	}
	return cmp.Or(m.file.Allocate(leafSize+first, last+1-first),
		m.file.Allocate(m.leafOffset(first), leafSize), m.file.Allocate(m.leafOffset(last), leafSize))
}

// markInMemory sets sectors [from, to) of a region, and returns false if it lacks the leaf.
func (m *sectorMap) markInMemory(region, from, to int64) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	sectors := min(regionSize, m.size-region*regionSize) / disk.SectorSize
	if m.directory[region] == full {
		return true
	}
	m.version++
	if to-from < sectors {
		if m.directory[region] == untouched {
			m.directory[region], m.leaves[region], m.blocks[region/leafSize] = partial, new(leaf), m.version
		}
		l := m.leaves[region]
		if l == nil || l.covers(from, to) {
			return l != nil
		}
		l.set(from, to)
		m.unsynced[region] = m.version
		if !l.covers(0, sectors) {
			return true
		}
	}
	m.directory[region], m.blocks[region/leafSize] = full, m.version
	delete(m.leaves, region)
	delete(m.unsynced, region)
	return true
}

// mapChanges is a copy of the parts of a map that were unsynced at one moment, by their offset in its file.
type mapChanges struct {
	version        int64
	leaves, blocks map[int64][]byte
}

// changes returns what store must write to make the marks so far durable.
func (m *sectorMap) changes() mapChanges {
	m.mu.RLock()
	defer m.mu.RUnlock()
	c := mapChanges{m.version, map[int64][]byte{}, map[int64][]byte{}}
	for block := range m.blocks {
		c.blocks[(1+block)*leafSize] = slices.Clone(m.directory[block*leafSize : min((block+1)*leafSize, int64(len(m.directory)))])
	}
	for region := range m.unsynced {
		c.leaves[m.leafOffset(region)] = slices.Clone(m.leaves[region][:])
	}
	return c
}

// store makes changes durable. The data that they stand for must be so already. After an error all stays unsynced.
func (m *sectorMap) store(c mapChanges) error {
	// Leaves go first. An untouched region may have one from before a crash, whose writes have since been seen as lost.
	for _, parts := range []map[int64][]byte{c.leaves, c.blocks} {
		if err := m.writeDurably(parts); err != nil {
			return err
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	stored := func(_, version int64) bool { return version <= c.version }
	maps.DeleteFunc(m.blocks, stored)
	maps.DeleteFunc(m.unsynced, stored)
	m.syncs++
	m.evict(maxLeaves)
	return nil
}

func (m *sectorMap) writeDurably(parts map[int64][]byte) error {
	if len(parts) == 0 {
		return nil
	}
	for _, off := range slices.Sorted(maps.Keys(parts)) {
		if _, err := m.file.WriteAt(parts[off], off); err != nil {
			return err
		}
	}
	return m.file.Sync()
}
