package chunkmap

import (
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// newSharedMemory returns sparse memory whose size is sealed, so that no access to it can fault.
func newSharedMemory(entries int) (*os.File, *mapping, error) {
	fd, err := unix.MemfdCreate("paceline-chunk-map", unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	if err != nil {
		return nil, nil, fmt.Errorf("making shared memory: %w", err)
	}
	file := os.NewFile(uintptr(fd), "chunk map")
	if err = file.Truncate(int64(entries) * entrySize); err == nil {
		_, err = unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, unix.F_SEAL_SHRINK|unix.F_SEAL_GROW|unix.F_SEAL_SEAL)
	}
	var memory *mapping
	if err == nil {
		memory, err = mapSharedMemory(file, unix.PROT_READ|unix.PROT_WRITE)
	}
	if err != nil {
		return nil, nil, errors.Join(err, file.Close())
	}
	return file, memory, nil
}

// mapSharedMemory refuses a file that could shrink under the mapping.
func mapSharedMemory(file *os.File, protection int) (*mapping, error) {
	seals, err := unix.FcntlInt(file.Fd(), unix.F_GET_SEALS, 0)
	if err != nil || seals&unix.F_SEAL_SHRINK == 0 {
		return nil, errors.New("the chunk map is not sealed memory")
	}
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	if info.Size() < entrySize || info.Size() > maxEntries*entrySize {
		return nil, fmt.Errorf("a chunk map cannot have %d bytes", info.Size())
	}
	bytes, err := unix.Mmap(int(file.Fd()), 0, int(info.Size()), protection, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("mapping the chunk map: %w", err)
	}
	return &mapping{bytes, unsafe.Slice((*atomic.Uint64)(unsafe.Pointer(&bytes[0])), len(bytes)/entrySize)}, nil
}

// release frees the pages, which then read as zeros. If that fails, they only stay allocated.
func (m *mapping) release() { _ = unix.Madvise(m.bytes, unix.MADV_REMOVE) }

func (m *mapping) unmap() { _ = unix.Munmap(m.bytes) } // it fails only for what was not mapped
