package mounter

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"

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
	const folder = "/proc/thread-self/fd/"
	entries, err := os.ReadDir(folder)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		// The descriptor that read the folder is listed too, and is gone by now.
		file, _ := os.Readlink(folder + entry.Name())
		if !strings.HasPrefix(file, "/dev/fuse") && !strings.HasPrefix(file, "socket:") {
			continue
		}
		fd, err := strconv.Atoi(entry.Name())
		if err != nil {
			return err
		}
		if err := unix.Close(fd); err != nil {
			return err
		}
	}
	return nil
}
