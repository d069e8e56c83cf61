package slots

import (
	"errors"
	"math"
	"os"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// tableSpan is how much of a mapping one page of page tables covers, at the least.
	tableSpan = 2 << 20
	// maxTables bounds those pages, which the kernel cannot reclaim, to 16 MiB.
	maxTables = 4096
	// renewAfter is how old a mapping that has used all of them must be before a fresh one replaces it.
	renewAfter = time.Minute
)

// mapping is both files of a node cache in the process's address space. All its readers share one, and so its page tables.
//
// Copying from it takes a fraction of the time of two system calls. But a fault on a page that is not in memory would
// hold up the Go runtime until the drive answers. So it is used only for hot slots that the kernel has just had in memory.
// One that it reclaims right afterwards can still cause such a wait, as a page of the program itself can.
type mapping struct {
	key   [2]fileID
	users int // guarded by the lock of mappings
	heat  heat

	mu          sync.RWMutex // held for reading while the memory is used. Readers never wait for it
	index, data []byte       // nil if there is no mapping
	made        time.Time

	tablesMu sync.Mutex
	tables   map[int64]struct{} // the spans of data that may have page tables
}

type fileID struct{ device, inode uint64 }

var mappings = struct {
	sync.Mutex
	byFiles map[[2]fileID]*mapping
}{byFiles: map[[2]fileID]*mapping{}}

// Map has r read hot slots from memory, until release is called. No read may be under way at either time. If the files
// cannot be mapped, r works as before.
func (r *Reader) Map() (release func()) {
	index, indexErr := r.index.id()
	data, dataErr := r.data.id()
	if indexErr != nil || dataErr != nil {
		return func() {}
	}
	mappings.Lock()
	defer mappings.Unlock()
	key := [2]fileID{index, data}
	m := mappings.byFiles[key]
	if m == nil {
		m = &mapping{key: key}
		m.renew(r)
		mappings.byFiles[key] = m
	}
	m.users++
	r.mapping = m
	return func() {
		r.mapping = nil
		m.release()
	}
}

func (m *mapping) release() {
	mappings.Lock()
	defer mappings.Unlock()
	if m.users--; m.users == 0 {
		delete(mappings.byFiles, m.key)
		go unmap(m.index, m.data)
	}
}

// renew maps as much of r's files as they can ever have, in place of the earlier mapping. It needs mu.
func (m *mapping) renew(r *Reader) {
	go unmap(m.index, m.data)
	m.index, m.data = r.index.mapped(r.recordAt(Limit)), r.data.mapped(r.dataAt(Limit))
	m.made, m.tables = time.Now(), map[int64]struct{}{}
	m.heat.reset()
}

// unmap takes tens of milliseconds for a mapping that is much used.
func unmap(index, data []byte) { _, _ = unix.Munmap(index), unix.Munmap(data) } // it fails only for nil

// read copies a range of a chunk, and then the start of its record. It reports false if that is left to system calls.
func (m *mapping) read(r *Reader, c Chunk, p []byte, off int, record []byte) bool {
	if m == nil || !m.mu.TryRLock() {
		return false
	}
	slot, exhausted := c.Ref.Slot(), false
	hot := m.heat.touch(slot, func() (resident bool) {
		exhausted = !m.reserveTables(r.dataAt(slot), r.dataAt(slot+1))
		return !exhausted && isResident(m.data, r.dataAt(slot), c.Length) && isResident(m.index, r.recordAt(slot), r.recordSize())
	})
	done := hot && m.copyOut(c.Ref, p, r.dataAt(slot)+int64(off), record, r.recordAt(slot))
	m.mu.RUnlock()
	if exhausted && m.mu.TryLock() {
		defer m.mu.Unlock()
		if time.Since(m.made) > renewAfter {
			m.renew(r)
		}
	}
	return done
}

// reserveTables reports whether a range of the data may be given page tables.
func (m *mapping) reserveTables(start, end int64) bool {
	m.tablesMu.Lock()
	defer m.tablesMu.Unlock()
	for span := start / tableSpan; span*tableSpan < end; span++ {
		if _, ok := m.tables[span]; !ok && len(m.tables) == maxTables {
			return false
		}
		m.tables[span] = struct{}{}
	}
	return true
}

// copyOut reports false for a slot that has been freed, whose hole it must not fill again, and for a fault, as when a
// file has been cut off.
func (m *mapping) copyOut(ref Ref, p []byte, dataAt int64, record []byte, recordAt int64) (done bool) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() { _ = recover() }()
	if Ref(le.Uint64(m.index[recordAt:])) != ref {
		return false
	}
	copy(p, m.data[dataAt:][:len(p)])
	var fence atomic.Uint32
	fence.Add(1) // with the load, it keeps the processor from reading the record ahead of the data
	fence.Load()
	copy(record, m.index[recordAt:][:len(record)])
	return true
}

// isResident reports whether a range of a mapping is in the page cache.
func isResident(memory []byte, off int64, n int) bool {
	if off+int64(n) > int64(len(memory)) {
		return false
	}
	pageSize := int64(os.Getpagesize())
	pages := memory[off-off%pageSize : off+int64(n)]
	states := make([]byte, (int64(len(pages))+pageSize-1)/pageSize)
	if mincore(pages, states) != nil {
		return false
	}
	for _, state := range states {
		if state&1 == 0 {
			return false
		}
	}
	return true
}

func mincore(pages, states []byte) error {
	_, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&pages[0])), uintptr(len(pages)), uintptr(unsafe.Pointer(&states[0])))
	if errno != 0 {
		return errno
	}
	return nil
}

func (s source) id() (id fileID, err error) {
	if s.raw == nil {
		return id, errors.ErrUnsupported
	}
	var stat syscall.Stat_t
	closed := s.raw.Control(func(fd uintptr) { err = syscall.Fstat(int(fd), &stat) })
	return fileID{stat.Dev, stat.Ino}, errors.Join(closed, err)
}

// mapped returns the first n bytes of the file, which may be shorter, or nil.
func (s source) mapped(n int64) (memory []byte) {
	_ = s.raw.Control(func(fd uintptr) {
		memory, _ = unix.Mmap(int(fd), 0, int(min(n, math.MaxInt)), unix.PROT_READ, unix.MAP_SHARED)
	})
	_ = unix.Madvise(memory, unix.MADV_RANDOM) // a page that has just left memory is read back alone
	return memory
}
