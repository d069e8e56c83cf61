// Package rawio makes system calls that do not wait, without telling Go's scheduler. An ordinary call wakes the
// runtime's monitor thread, which then polls for a while, and for an occasional hit that costs more than the hit.
package rawio

import (
	"math/bits"
	"unsafe"

	"golang.org/x/sys/unix"
)

func result(n, _ uintptr, errno unix.Errno) (int, error) {
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

func vector(p []byte) unix.Iovec {
	v := unix.Iovec{Base: unsafe.SliceData(p)}
	v.SetLen(len(p))
	return v
}

// Read reads a descriptor that is in non-blocking mode.
func Read(fd uintptr, p []byte) (int, error) {
	return result(unix.RawSyscall(unix.SYS_READ, fd, uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p))))
}

// Write sends a message of two parts to a device that takes it whole and at once.
func Write(fd uintptr, head, data []byte) error {
	parts := [...]unix.Iovec{vector(head), vector(data)}
	_, err := result(unix.RawSyscall(unix.SYS_WRITEV, fd, uintptr(unsafe.Pointer(&parts)), uintptr(len(parts))))
	return err
}

// ReadResident reads as much of a file's range as the page cache has.
func ReadResident(fd uintptr, p []byte, off int64) (int, error) {
	part, low, high := vector(p), uintptr(off), uintptr(uint64(off)>>(bits.UintSize-1)>>1)
	return result(unix.RawSyscall6(unix.SYS_PREADV2, fd, uintptr(unsafe.Pointer(&part)), 1, low, high, unix.RWF_NOWAIT))
}

// Readable reports whether a socket has data, or has ended.
func Readable(fd uintptr) (bool, error) {
	poll, noWait := unix.PollFd{Fd: int32(fd), Events: unix.POLLIN}, unix.Timespec{}
	n, err := result(unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&poll)), 1, uintptr(unsafe.Pointer(&noWait)), 0, 0, 0))
	return n > 0, err
}
