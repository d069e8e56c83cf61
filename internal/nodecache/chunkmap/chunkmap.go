// Package chunkmap lets the mounter serve a volume's cached chunks without asking the agent.
//
// A volume's [Map] is an array in shared memory, with one word for each chunk: nothing, "zeros", or the slot of the
// node cache that holds it. Only the agent writes it, and it keeps three rules:
//
//   - An entry is made by a read that went through the agent, so the access profile has counted the chunk. Or the agent
//     watches the chunk, and the mounter stamps it with the time of its first read (stamp.go).
//   - An entry exists only while the volume has written none of the chunk. A write clears it before it is acknowledged.
//   - A map holds only as long as the connection that it came over. Another agent knows nothing of it.
//
// Eviction clears no entry: a slot that has been reused fails its check, and the read goes to the agent.
package chunkmap

import (
	"errors"
	"math/bits"
	"os"
	"sync"
	"sync/atomic"

	"github.com/paceline-io/paceline/internal/nodecache/slots"
)

// Entry says where a chunk is. It is a [slots.Ref], or has its top bit set.
type Entry uint64

const (
	absent Entry = 0
	// Zeros is a chunk that holds nothing else.
	Zeros Entry = 1<<64 - 1
	// reserved, plus a number of its own, marks an entry that is being made.
	reserved Entry = 1 << 63

	entrySize = 8
	// maxEntries covers 64 TiB in chunks of the default size. Chunks beyond them are always read from the agent.
	maxEntries = 1 << 28
	// groupSize entries fill a page.
	groupSize = 512
)

// Slot returns the entry for a chunk in the node cache.
func Slot(ref slots.Ref) Entry { return Entry(ref) }

// Map is the agent's side of a volume's map. It is safe for concurrent use.
type Map struct {
	chunkShift int
	files      [2]*os.File // of memory and stamps
	closed     chan struct{}

	mu           sync.Mutex
	memory       *mapping // nil once closed
	stamps       *mapping
	used         []bool // by group: it may have entries. Looking at one that has none would allocate its page
	reservations Entry
}

// New returns an empty map for a volume.
func New(size int64, chunkSize int) (*Map, error) {
	entries := int(min((size-1)/int64(chunkSize)+1, maxEntries))
	file, memory, err := newSharedMemory(entries)
	if err != nil {
		return nil, err
	}
	stampFile, stamps, err := newSharedMemory(entries)
	if err != nil {
		memory.unmap()
		return nil, errors.Join(err, file.Close())
	}
	return &Map{
		chunkShift: bits.TrailingZeros(uint(chunkSize)), files: [2]*os.File{file, stampFile}, closed: make(chan struct{}),
		memory: memory, stamps: stamps, used: make([]bool, (entries-1)/groupSize+1),
	}, nil
}

// ChunkSize returns how many bytes of the volume an entry covers.
func (m *Map) ChunkSize() int { return 1 << m.chunkShift }

// Set makes a chunk's entry, if unwritten confirms that the volume has written none of the chunk.
//
// unwritten may be slow, so the entry is reserved meanwhile. A write that unwritten does not see ends after the
// reservation was made, so its Clear removes either the reservation or the entry.
func (m *Map) Set(chunk int64, e Entry, unwritten func() bool) {
	reservation, ok := m.reserve(chunk, e)
	if !ok {
		return
	}
	if !unwritten() {
		e = absent
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.memory != nil {
		m.memory.entries[chunk].CompareAndSwap(uint64(reservation), uint64(e))
	}
}

// reserve reports false if there is nothing to do.
func (m *Map) reserve(chunk int64, e Entry) (Entry, bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.memory == nil || chunk >= int64(len(m.memory.entries)) || Entry(m.memory.entries[chunk].Load()) == e {
		return 0, false
	}
	m.reservations++
	m.used[chunk/groupSize] = true
	m.memory.entries[chunk].Store(uint64(reserved + m.reservations))
	return reserved + m.reservations, true
}

// Clear removes the entries for a range of bytes. A write calls it after it has taken effect, even in part, and before
// it is answered.
func (m *Map) Clear(off, n int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.memory != nil && n > 0 {
		m.clear(off>>m.chunkShift, (off+n-1)>>m.chunkShift+1)
	}
}

// clear needs mu.
func (m *Map) clear(chunk, end int64) {
	for end = min(end, int64(len(m.memory.entries))); chunk < end; chunk++ {
		if m.used[chunk/groupSize] {
			m.memory.entries[chunk].Store(uint64(absent))
		} else {
			chunk |= groupSize - 1
		}
	}
}

// Reset removes every entry and stamp, and frees their memory. The next read of each chunk goes to the agent.
func (m *Map) Reset() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.reset()
}

// reset needs mu.
func (m *Map) reset() {
	if m.memory != nil {
		m.clear(0, maxEntries)
		clear(m.used)
		m.memory.release()
		m.stamps.release()
	}
}

// Close empties the map for good, and ends the connections that it was shared over.
func (m *Map) Close() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.memory == nil {
		return
	}
	m.reset()
	m.memory.unmap()
	m.stamps.unmap()
	m.memory, m.stamps = nil, nil
	_, _ = m.files[0].Close(), m.files[1].Close() // they are only memory
	close(m.closed)
}

// mapping is a map's memory in one process.
type mapping struct {
	bytes   []byte
	entries []atomic.Uint64
}
