package disk

import (
	"errors"
	"io/fs"

	"golang.org/x/sys/unix"
)

func (f osFile) Sync() error { return f.call("fdatasync", unix.Fdatasync) }

func (f osFile) WriteDurably(p []byte, off int64) error {
	var n int
	err := f.call("write", func(fd int) (err error) {
		n, err = unix.Pwritev2(fd, [][]byte{p}, off, unix.RWF_DSYNC)
		return err
	})
	if err == nil && n < len(p) || errors.Is(err, errors.ErrUnsupported) {
		return f.writeAndSync(p, off)
	}
	return err
}

// StartSync waits for nothing, and so leaves any error for Sync to report.
func (f osFile) StartSync(off, n int64) {
	_ = f.call("sync range", func(fd int) error { return unix.SyncFileRange(fd, off, n, unix.SYNC_FILE_RANGE_WRITE) })
}

func (f osFile) DropCache() error {
	return f.call("fadvise", func(fd int) error { return unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED) })
}

func (f osFile) evict(off, n int64) {
	_ = f.call("fadvise", func(fd int) error { return unix.Fadvise(fd, off, n, unix.FADV_DONTNEED) })
}

func (f osFile) holeAt(off int64) int64 {
	data, err := f.Seek(off, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) { // no data follows
		data, err = f.Size()
	}
	if err != nil {
		return 0
	}
	return max(0, data-off)
}

func (f osFile) allocate(off, n int64) error {
	return f.call("fallocate", func(fd int) error { return unix.Fallocate(fd, 0, off, n) })
}

func (f osFile) punchHole(off, n int64) error {
	return f.call("punch hole", func(fd int) error {
		return unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, n)
	})
}

// call makes a system call on the descriptor, which a concurrent Close cannot take away meanwhile.
func (f osFile) call(op string, do func(fd int) error) error {
	conn, err := f.SyscallConn()
	if err != nil {
		return err
	}
	closed := conn.Control(func(fd uintptr) {
		err = do(int(fd))
		for errors.Is(err, unix.EINTR) {
			err = do(int(fd))
		}
	})
	if closed != nil {
		err = fs.ErrClosed
	}
	if err != nil {
		return &fs.PathError{Op: op, Path: f.Name(), Err: err}
	}
	return nil
}
