package mounter

import (
	"fmt"
	"os"
	"runtime"
	"strconv"

	"golang.org/x/sys/unix"
)

// withoutFUSE runs system calls that may wait for this process's own FUSE servers.
//
// Such a wait cannot be interrupted. Were the process killed during it, the waiting thread would keep the descriptor
// table, and with it /dev/fuse, open; the kernel would never fail the request, and the process would never end. So
// calls runs on a thread with a table of its own that lacks /dev/fuse, and the thread ends with it.
//
// calls must use package unix and close what it opens: package os would hand descriptors of the wrong table to the
// runtime's poller, which would also poll the FUSE file while holding up the goroutines that have to answer.
func withoutFUSE(calls func() error) error {
	result := make(chan error, 1)
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() == unix.Getpid() {
			// The main thread cannot end. While it is held here, the next goroutine gets another.
			defer runtime.UnlockOSThread()
			result <- withoutFUSE(calls)
			return
		}
		if err := leaveDescriptorTable(); err != nil {
			result <- fmt.Errorf("giving a thread its own descriptors: %w", err)
			return
		}
		result <- calls()
	}()
	return <-result
}

// leaveDescriptorTable gives the thread a copy of the process's descriptors without /dev/fuse, and without sockets,
// whose peers must see them close when the process closes them.
func leaveDescriptorTable() error {
	if err := unix.Unshare(unix.CLONE_FILES); err != nil {
		return err
	}
	entries, err := os.ReadDir("/proc/thread-self/fd")
	if err != nil {
		return err
	}
	for _, entry := range entries {
		fd, err := strconv.Atoi(entry.Name())
		if err != nil {
			return err
		}
		if !isFUSEOrSocket(fd) {
			continue
		}
		if err := unix.Close(fd); err != nil {
			return err
		}
	}
	return nil
}

// isFUSEOrSocket goes by the device's number. A descriptor from an earlier mounter loses its path when that one's
// container ends. It asks no file system, and reports false for a descriptor that is gone.
func isFUSEOrSocket(fd int) bool {
	const fuseMajor, fuseMinor = 10, 229
	var s unix.Statx_t
	if unix.Statx(fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_TYPE, &s) != nil {
		return false
	}
	kind := s.Mode & unix.S_IFMT
	return kind == unix.S_IFSOCK || kind == unix.S_IFCHR && s.Rdev_major == fuseMajor && s.Rdev_minor == fuseMinor
}
