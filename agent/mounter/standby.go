package mounter

import (
	"context"
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/internal/base/wake"
)

// standbyInterval is shorter than lastLook, so that even a mounter that waits for no successor finds one that stands by.
const standbyInterval = 25 * time.Millisecond

// activeLock is shared by the mounters that own the mounts or are asking for them, and have not been told to stop.
//
// A mounter that has handed over stands by until the lock is free, and then takes the mounts back. Nothing else would: a
// DaemonSet that is rolled back, or whose new pod is deleted, may count on the old pod and start no other.
type activeLock struct{ file *os.File }

func openActiveLock(path string) (activeLock, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|os.O_CREATE, 0o600)
	return activeLock{file}, err
}

// hold holds the lock until ctx ends or release is called. It waits only for another mounter's look at the lock.
func (l activeLock) hold(ctx context.Context) (release func(), err error) {
	if err := l.flock(unix.LOCK_SH); err != nil {
		return nil, err
	}
	unlock := func() { _ = l.flock(unix.LOCK_UN) } // it fails only once the file is closed
	stop := context.AfterFunc(ctx, unlock)
	return func() {
		stop()
		unlock()
	}, nil
}

// awaitFree reports whether the lock came free before ctx ended. The caller must then hold it.
func (l activeLock) awaitFree(ctx context.Context) bool {
	for wake.Sleep(ctx, standbyInterval) {
		if l.flock(unix.LOCK_EX|unix.LOCK_NB) == nil {
			return true
		}
	}
	return false
}

func (l activeLock) flock(how int) error {
	raw, err := l.file.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) { err = unix.Flock(int(fd), how) })
	return errors.Join(closed, os.NewSyscallError("flock", err))
}
