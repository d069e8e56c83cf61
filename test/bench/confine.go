//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

// scratchVariable tells the inner process that it is the inner one, and where its folder is.
const scratchVariable = "PACELINE_BENCH_SCRATCH"

// runConfined runs this program again in namespaces of its own, with a scratch folder in parent. When ctx ends it
// kills that process, which ends all the others.
func runConfined(ctx context.Context, parent string) (err error) {
	scratch, err := os.MkdirTemp(parent, "bench-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(scratch)) }()

	runtime.LockOSThread() // the death signal follows the thread that started the child
	defer runtime.UnlockOSThread()
	inner := exec.CommandContext(ctx, "/proc/self/exe", os.Args[1:]...)
	inner.Env = append(os.Environ(), scratchVariable+"="+scratch)
	inner.Stdout, inner.Stderr = os.Stdout, os.Stderr
	inner.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: unix.CLONE_NEWPID | unix.CLONE_NEWNS | unix.CLONE_NEWNET,
		Pdeathsig:  syscall.SIGKILL,
		Setsid:     true, // Ctrl-C is for the outer process
	}
	if err = inner.Run(); ctx.Err() != nil {
		return errors.New("interrupted")
	}
	return err
}

// furnish makes the inner process's namespaces usable, and returns a path to scratch that is short enough for sockets.
// The network namespace has no link to the machine's.
func furnish(ctx context.Context, scratch string) (string, error) {
	if os.Getpid() != 1 {
		return "", fmt.Errorf("%s is for this program's own use: unset it", scratchVariable)
	}
	const short = "/run/bench"
	for _, m := range []struct {
		source, target, kind string
		flags                uintptr
	}{
		{"", "/", "", unix.MS_REC | unix.MS_PRIVATE},
		{"proc", "/proc", "proc", 0},
		{"tmpfs", "/run", "tmpfs", 0}, // where ip keeps the names of network namespaces
		{scratch, short, "", unix.MS_BIND},
	} {
		if err := os.MkdirAll(m.target, 0o700); err != nil {
			return "", err
		}
		if err := unix.Mount(m.source, m.target, m.kind, m.flags, ""); err != nil {
			return "", fmt.Errorf("mounting %s: %w", m.target, err)
		}
	}
	return short, run(ctx, "ip", "link", "set", "lo", "up")
}
