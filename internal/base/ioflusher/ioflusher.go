// Package ioflusher tells the kernel that a process serves block devices. Its allocations then start no I/O to free memory,
// and its writes are not throttled for other devices' dirty pages. Either could wait for the process itself.
package ioflusher

import (
	"errors"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// Set marks every thread of the process. Later threads inherit the mark. It takes CAP_SYS_RESOURCE.
func Set() error {
	switch _, _, errno := syscall.AllThreadsSyscall6(unix.SYS_PRCTL, unix.PR_SET_IO_FLUSHER, 1, 0, 0, 0, 0); errno {
	case 0:
		return nil
	case unix.ENOTSUP:
		return errors.New("a program that is built with cgo cannot set PR_SET_IO_FLUSHER on all its threads")
	default:
		return os.NewSyscallError("prctl PR_SET_IO_FLUSHER", errno)
	}
}
