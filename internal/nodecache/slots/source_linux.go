package slots

import (
	"errors"

	"golang.org/x/sys/unix"
)

// readResident reads from the page cache alone.
func (s source) readResident(p []byte, off int64) error {
	var result struct {
		n   int
		err error
	}
	err := s.raw.Control(func(fd uintptr) { result.n, result.err = unix.Preadv2(int(fd), [][]byte{p}, off, unix.RWF_NOWAIT) })
	switch {
	case err != nil:
		return err
	case result.err == nil && result.n == len(p):
		return nil
	case errors.Is(result.err, errors.ErrUnsupported):
		return result.err
	}
	return ErrWouldBlock // a read that waits will tell what is wrong, if anything
}

func (s source) writeBack(off, n int64) {
	if s.raw != nil {
		_ = s.raw.Control(func(fd uintptr) {
			_ = unix.SyncFileRange(int(fd), off, n, unix.SYNC_FILE_RANGE_WRITE|unix.SYNC_FILE_RANGE_WAIT_AFTER)
		})
	}
}

func (s source) preload(off, n int64) {
	if s.raw != nil {
		_ = s.raw.Control(func(fd uintptr) { _ = unix.Fadvise(int(fd), off, n, unix.FADV_WILLNEED) })
	}
}
