package overlay

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/paceline-io/paceline/pkg/disk"
)

const (
	// maxNodes bounds the stored nodes kept in memory: 1 MiB of them.
	maxNodes = 256
	// Beyond maxUnsynced changed nodes, long work makes a commit on its way.
	maxUnsynced = 1024
)

// sectorMap has a word for each sector of a volume: its checksum, or why it has none. It is a radix tree in a sparse
// file. A word of an inner node stands for all its sectors unless it is a branch, so a long trim changes few nodes.
//
// Nodes are updated in place. A crash leaves any mix of their old and new sectors, and each of those is true:
//
//   - A sector's data is durable before its word is written.
//   - A new node is durable before the branch to it is written.
//   - Where data is replaced under a stored checksum, the write cache's log durably has the new data until both are stored.
//
// It is safe for concurrent use, but one call of changes and its store must end before the next begins.
type sectorMap struct {
	file   disk.File
	header header // its Size needs mu
	seed   seed
	bitmap bitmap

	mu         sync.RWMutex
	root       *node
	storedSize int64            // the size in the header on the drive
	nodes      map[nodeID]*node // the root, all that are unsynced, and some others
	version    int64            // rises with each change
	unsynced   map[nodeID]int64 // with the version of their last change
	epoch      int64            // rises whenever what was just read from the file may be out of date
}

// newSectorMap returns a map with no node stored. It leaves everything to the bitmap if the header is of version 1.
func newSectorMap(file disk.File, h header) *sectorMap {
	m := &sectorMap{file: file, header: h, seed: h.seed(), bitmap: bitmapBefore(file, h.Tree), storedSize: h.Size, unsynced: map[nodeID]int64{}}
	m.root = newNode(rootOf(h.Size), unwritten)
	if h.Version == bitmapVersion {
		m.root = newNode(rootOf(h.Size), legacy)
	}
	m.nodes = map[nodeID]*node{m.root.nodeID: m.root}
	return m
}

func (m *sectorMap) offsetOf(id nodeID) int64 { return m.header.Tree + id.position() }

func (m *sectorMap) fileSize() int64 { return m.fileSizeFor(m.header.Size) }

func (m *sectorMap) fileSizeFor(size int64) int64 { return m.offsetOf(nodeAt(0, size-1)) + pageSize }

// size returns how much of a volume the map covers.
func (m *sectorMap) size() int64 {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.header.Size
}

// used returns how many words of a node lie within the volume.
func (m *sectorMap) used(n *node) int { return min(fanout, n.index(m.header.Size-1)+1) }

// create durably fills an empty file. Nobody opens it unless that has worked, so one sync does. An instance's start waits
// for it, so the headers, the root and the few pages between them are one write, and cost the drive one access.
func (m *sectorMap) create() error {
	at := m.offsetOf(m.root.nodeID)
	m.root.fresh = false
	start := make([]byte, at, at+m.root.storedSize())
	for _, off := range headerOffsets {
		copy(start[off:], m.header.encode())
	}
	_, err := m.file.WriteAt(append(start, m.root.encode(m.seed, at)...), 0)
	return errors.Join(err, m.file.Truncate(m.fileSize()), m.file.Sync())
}

// open reads the root. Other nodes are read when they are needed. A file of version 1 only gets a hole at its end.
func (m *sectorMap) open() error {
	if m.header.Version == bitmapVersion {
		if err := checkSize(m.file, mapName, m.bitmap.end()); err != nil {
			return err
		}
		return m.file.Truncate(m.fileSize())
	}
	if err := checkSize(m.file, mapName, m.fileSize()); err != nil {
		return err
	}
	root, copiesDiffer, err := m.readNode(m.root.nodeID)
	if err != nil {
		return err
	}
	if *m.root = *root; copiesDiffer {
		m.touch(m.root)
	}
	return nil
}

// readNode fails if the drive cannot read a copy that is needed. That may pass, so it must not turn into damaged words.
func (m *sectorMap) readNode(id nodeID) (_ *node, copiesDiffer bool, failure error) {
	stored, at := make([]byte, id.storedSize()), m.offsetOf(id)
	for start := 0; start < len(stored); start += pageSize {
		page := stored[start:][:pageSize]
		if _, err := m.file.ReadAt(page, at+int64(start)); err != nil {
			failure = fmt.Errorf("read %s: %w", mapName, err)
			clear(page)
		}
	}
	n, copiesDiffer := decodeNode(id, stored, m.seed, at)
	if failure != nil && n.incomplete {
		return nil, false, failure
	}
	return n, copiesDiffer, nil
}

func (m *sectorMap) empty() bool {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return !slices.ContainsFunc(m.root.words[:m.used(m.root)], func(w word) bool { return w != unwritten })
}

// run returns the length, from 512 to limit, of a run at off whose sectors are of one kind. That is legacy only for
// sectors that the bitmap has. If it is summed and sums is not nil, sums gets their checksums.
func (m *sectorMap) run(off, limit int64, sums *[fanout]word) (n int64, kind word, err error) {
	if n, kind, err = m.treeRun(off, limit, sums); err != nil || kind != legacy {
		return n, kind, err
	}
	return m.bitmap.run(off, n)
}

// treeRun is run without a look at the bitmap.
func (m *sectorMap) treeRun(off, limit int64, sums *[fanout]word) (n int64, kind word, err error) {
	for {
		n, kind, missing := m.runInMemory(off, limit, sums)
		if n > 0 {
			return n, kind, nil
		}
		n, kind = m.runInFile(missing, off, limit, sums)
		if n > 0 {
			return n, kind, nil
		}
		if err := m.fetch(missing); err != nil {
			return 0, 0, err
		}
	}
}

// runInMemory returns 0 and a node if it lacks that.
func (m *sectorMap) runInMemory(off, limit int64, sums *[fanout]word) (length int64, kind word, missing nodeID) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	n := m.root
	first := n.index(off)
	for ; n.level > 0 && n.words[first].isBranch(); first = n.index(off) {
		child := n.child(first)
		if n = m.nodes[child]; n == nil {
			return 0, 0, child
		}
	}
	last := min(fanout-1, n.index(off+limit-1))
	count, kind := leadingRun(n.words[first:last+1], sums)
	return min(limit, n.offsetOf(first+count)-off), kind, nodeID{}
}

// extent returns the length, from 512 to limit, of a run at off that is all written or all unwritten.
func (m *sectorMap) extent(off, limit int64) (n int64, written bool, err error) {
	n, kind, err := m.run(off, limit, nil)
	return n, kind != unwritten, err
}

// fetch reads a node into memory, unless what it read may have gone stale meanwhile. Callers look again.
func (m *sectorMap) fetch(id nodeID) error {
	m.mu.RLock()
	epoch := m.epoch
	m.mu.RUnlock()
	n, copiesDiffer, err := m.readNode(id)
	if err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.fileIsCurrent(id, epoch) {
		return nil
	}
	m.evict(maxNodes - 1)
	if m.nodes[id] = n; copiesDiffer {
		m.touch(n)
	}
	return nil
}

// fileIsCurrent reports whether what was read of a node since the given epoch still holds: nothing has been stored
// meanwhile, memory has no newer version, and its parent is in memory with a branch to it. It needs mu.
func (m *sectorMap) fileIsCurrent(id nodeID, epoch int64) bool {
	parent := m.nodes[nodeAt(id.level+1, id.start)]
	return m.epoch == epoch && m.nodes[id] == nil && parent != nil && parent.words[parent.index(id.start)].isBranch()
}

// evict drops stored nodes, at random, until no more than keep are left. It needs mu.
func (m *sectorMap) evict(keep int) {
	for id, n := range m.nodes {
		if len(m.nodes)-len(m.unsynced) <= keep {
			return
		}
		if m.unsynced[id] == 0 && n != m.root {
			delete(m.nodes, id)
		}
	}
}

// touch notes that a node must be stored. It needs mu.
func (m *sectorMap) touch(n *node) {
	m.version++
	m.unsynced[n.nodeID] = m.version
}
