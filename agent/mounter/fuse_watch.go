package mounter

import (
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// pollMilliseconds bounds a sleep that an interruption cannot end.
const pollMilliseconds = 50

// deviceWatch lets a goroutine sleep until a FUSE device has a request.
//
// The runtime's poller watches a descriptor for good, and each request would then wake its thread, at the guest's cost,
// even while the reader is awake. So the poller gets an epoll set, which holds the device only while that is needed.
type deviceWatch struct {
	device   int
	set      int
	file     *os.File // owns set
	poller   syscall.RawConn
	watching bool

	interrupted atomic.Bool
}

func newDeviceWatch(device int) (*deviceWatch, error) {
	set, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("epoll_create1", err)
	}
	if err := unix.SetNonblock(set, true); err != nil { // or package os would not poll it
		_ = unix.Close(set)
		return nil, os.NewSyscallError("fcntl", err)
	}
	w := &deviceWatch{device: device, set: set, file: os.NewFile(uintptr(set), "epoll")}
	w.poller, _ = w.file.SyscallConn() // it fails only for a nil file
	return w, nil
}

// until calls ready at once, and whenever the device may have a request or its mount has ended, until it reports true.
func (w *deviceWatch) until(ready func(uintptr) bool) {
	if !w.watching {
		w.watching = unix.EpollCtl(w.set, unix.EPOLL_CTL_ADD, w.device, &unix.EpollEvent{Events: unix.EPOLLIN}) == nil
	}
	if w.watching && w.poller.Read(ready) == nil {
		return
	}
	// The watch was interrupted, or the kernel is short of memory or of watches, which must not end a mount.
	for !ready(0) {
		_, _ = unix.Poll([]unix.PollFd{{Fd: int32(w.device), Events: unix.POLLIN}}, pollMilliseconds)
	}
}

// interrupt sets interrupted and wakes the sleeper. Any goroutine may call it and resume.
func (w *deviceWatch) interrupt() {
	w.interrupted.Store(true)
	_ = w.file.SetReadDeadline(time.Unix(1, 0)) // it fails only once the mount has ended
}

func (w *deviceWatch) resume() {
	_ = w.file.SetReadDeadline(time.Time{})
	w.interrupted.Store(false)
}

// suspend stops watching until the next sleep.
func (w *deviceWatch) suspend() {
	if w.watching {
		w.watching = unix.EpollCtl(w.set, unix.EPOLL_CTL_DEL, w.device, nil) != nil
	}
}

func (w *deviceWatch) close() { _ = w.file.Close() }
