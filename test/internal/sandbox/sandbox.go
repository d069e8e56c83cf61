//go:build linux

// Package sandbox runs a program in process, mount and network namespaces of its own, and gives it hosts on a bridge
// there. However the program ends, the kernel takes down all that it has set up.
package sandbox

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// scratchVariable tells the inner process that it is the inner one, and where its folder is.
const scratchVariable = "PACELINE_SANDBOX"

// Inside reports whether this is the process that Run has started.
func Inside() bool { return os.Getenv(scratchVariable) != "" }

// Run runs this program again in namespaces of its own, with a scratch folder in parent. When ctx ends it
// kills that process, which ends all the others.
func Run(ctx context.Context, parent string) (err error) {
	scratch, err := os.MkdirTemp(parent, "sandbox-")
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

// Furnish makes the inner process's namespaces usable, and returns a path to its scratch folder that is short enough for sockets.
// The network namespace has no link to the machine's.
func Furnish(ctx context.Context) (string, error) {
	scratch := os.Getenv(scratchVariable)
	if os.Getpid() != 1 {
		return "", fmt.Errorf("%s is for this program's own use: unset it", scratchVariable)
	}
	const short = "/run/sandbox"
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
	return short, Lines(ctx, "ip link set lo up")
}

// Lines runs commands, whose words hold no space, until one fails.
func Lines(ctx context.Context, lines ...string) error {
	for _, line := range lines {
		words := strings.Fields(line)
		if output, err := exec.CommandContext(ctx, words[0], words[1:]...).CombinedOutput(); err != nil {
			return fmt.Errorf("%s: %w\n%s", line, err, output)
		}
	}
	return nil
}

// OnOwnThread calls change on a thread that ends afterwards, so that it may alter that thread's namespaces or cgroups.
func OnOwnThread(change func() error) error {
	result := make(chan error, 1)
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() == unix.Getpid() {
			// The main thread cannot end. While it is held here, the next goroutine gets another.
			defer runtime.UnlockOSThread()
			result <- OnOwnThread(change)
			return
		}
		result <- change()
	}()
	return <-result
}
