package mounter

import (
	"context"
	"errors"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// uninterrupted is the context of all I/O. The kernel interrupts a request whenever its caller gets a signal, which
// QEMU and Go programs do all the time, and a guest takes any failure for a broken disk. So every request runs to its
// end, as it would on a disk, and interrupts are refused.
var uninterrupted = context.Background()

// seekLimit bounds a search for a hole or for data.
const seekLimit = 50 * time.Millisecond

// Open keeps the page cache, because every write passes through this mount. That ends with the first direct write, which
// can leave old bytes there: see directWrites. Nothing is owed at close.
func (f *folder) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	out.OpenFlags = fuse.FOPEN_NOFLUSH
	if !f.writtenDirectly.Load() {
		out.OpenFlags |= fuse.FOPEN_KEEP_CACHE
	}
	if in.Flags&unix.O_DIRECT != 0 {
		out.OpenFlags |= f.directOpenFlags
	}
	return fuse.OK
}

// misaligned reports direct I/O of part of a sector. QEMU finds the sector size by seeing such reads fail. Where none
// does it assumes 4096, reads before every smaller write, and will not write to an image of an odd number of sectors.
func misaligned(flags uint32, offset uint64, size uint32) bool {
	return flags&unix.O_DIRECT != 0 && (offset|uint64(size))%sectorSize != 0
}

// clip returns the part of a range that lies within the file.
func (f *folder) clip(offset, length uint64) (off, n int64) {
	size := uint64(f.device.Size())
	offset = min(offset, size)
	return int64(offset), int64(min(length, size-offset))
}

// readRange returns what a read asks for. It is empty at the end of the file, and after an error.
func (f *folder) readRange(in *fuse.ReadIn) (off int64, n int, _ fuse.Status) {
	if misaligned(in.Flags, in.Offset, in.Size) {
		return 0, 0, fuse.EINVAL
	}
	off, length := f.clip(in.Offset, uint64(in.Size))
	return off, int(length), fuse.OK
}

// read fills p from the node cache if the volume's chunk map has all of it, and otherwise from the agent.
func (f *folder) read(p []byte, off int64) fuse.Status {
	if f.hits.Read(p, off) {
		return fuse.OK
	}
	return f.status("read", f.device.ReadAt(uninterrupted, p, off))
}

func (f *folder) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	if misaligned(in.Flags, in.Offset, in.Size) {
		return 0, fuse.EINVAL
	}
	off, n := f.clip(in.Offset, uint64(len(data)))
	if n < int64(len(data)) {
		return 0, fuse.Status(unix.ENOSPC)
	}
	if in.Flags&unix.O_DIRECT != 0 {
		f.writtenDirectly.Store(true)
	}
	defer f.modified()
	err := f.device.WriteAt(uninterrupted, data, off)
	// The kernel follows a synchronous write with an fsync only if it went through the page cache.
	if err == nil && in.Flags&unix.O_DSYNC != 0 {
		err = f.device.Flush(uninterrupted)
	}
	if err != nil {
		return 0, f.status("write", err)
	}
	return uint32(n), fuse.OK
}

func (f *folder) Fsync(<-chan struct{}, *fuse.FsyncIn) fuse.Status {
	return f.status("flush", f.device.Flush(uninterrupted))
}

func (f *folder) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	off, n := f.clip(in.Offset, in.Length)
	if uint64(n) < in.Length && in.Mode&unix.FALLOC_FL_KEEP_SIZE == 0 {
		return fuse.Status(unix.ENOSPC)
	}
	switch in.Mode &^ unix.FALLOC_FL_KEEP_SIZE {
	case 0: // A volume is thin: there is nothing to reserve.
		return fuse.OK
	case unix.FALLOC_FL_PUNCH_HOLE, unix.FALLOC_FL_ZERO_RANGE:
		if n == 0 {
			return fuse.OK
		}
		defer f.modified()
		return f.status("zero", f.device.Zero(uninterrupted, off, n))
	}
	return fuse.Status(unix.EOPNOTSUPP)
}

// Lseek serves SEEK_DATA and SEEK_HOLE; the kernel does the other seeks. The end of the file counts as a hole.
//
// The kernel holds back the file's writes meanwhile. So a search has a time limit, after which all that it has not
// looked at counts as data, as lseek(2) allows.
func (f *folder) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	size, wantHole := f.device.Size(), in.Whence == unix.SEEK_HOLE
	if in.Offset >= uint64(size) {
		return fuse.Status(unix.ENXIO)
	}
	ctx, cancel := context.WithTimeout(uninterrupted, seekLimit)
	defer cancel()
	for off := int64(in.Offset); off < size; {
		n, zero, err := f.device.Extent(ctx, off, size-off)
		if errors.Is(err, context.DeadlineExceeded) {
			n, zero, err = size-off, false, nil
		}
		if err != nil || zero == wantHole {
			out.Offset = uint64(off)
			return f.status("seek", err)
		}
		off += n
	}
	if !wantHole {
		return fuse.Status(unix.ENXIO)
	}
	out.Offset = uint64(size)
	return fuse.OK
}

// status tells a full disk, on which QEMU pauses its guest, from every other failure.
func (f *folder) status(operation string, err error) fuse.Status {
	if err == nil {
		return fuse.OK
	}
	f.failures.Do(func() { f.log.Error("I/O failed", "operation", operation, "error", err) })
	if errors.Is(err, unix.ENOSPC) {
		return fuse.Status(unix.ENOSPC)
	}
	return fuse.EIO
}
