package mounter

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/agent/nbd"
)

// serveFolder mounts a folder with m's export, which device is connected to. If it returns a session, with or without
// an error, the mount exists and the session owns the device.
func serveFolder(path, fsType string, m Mount, device *nbd.Client, log *slog.Logger) (*session, error) {
	kernel, err := mountFUSE(path, fsType, m)
	if err != nil {
		return nil, fmt.Errorf("mounting FUSE on %s: %w", path, err)
	}
	s, err := newSession(kernel, m, device, log)
	if err != nil {
		return nil, errors.Join(err, unix.Close(kernel))
	}
	go s.run()
	return s, withoutFUSE(func() error { return disablePolling(filepath.Join(path, fileName)) })
}

// mountFUSE returns the descriptor on which the kernel sends the new mount's requests.
func mountFUSE(path, fsType string, m Mount) (int, error) {
	fd, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, fmt.Errorf("opening /dev/fuse: %w", err)
	}
	if err := mountConnection(fd, path, fsType, m); err != nil {
		_ = unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

func mountConnection(kernel int, path, fsType string, m Mount) error {
	options := fmt.Sprintf("fd=%d,rootmode=%o,user_id=%d,group_id=%d,max_read=%d,default_permissions,allow_other",
		kernel, unix.S_IFDIR, os.Geteuid(), os.Getegid(), maxRequest)
	return unix.Mount(m.Export, path, fsType, mountFlags(m.ReadOnly), options)
}

// mountAgain mounts the session's file system at another path. Given a descriptor that is in use, the kernel finds the file
// system that has it. Unlike a bind mount, that needs no mount to start from, and takes flags of its own.
func (s *session) mountAgain(path, fsType string, m Mount) error {
	return s.withDescriptor(func(kernel int) error {
		switch err := mountConnection(kernel, path, fsType, m); {
		case errors.Is(err, unix.EINVAL):
			return fmt.Errorf("mounting volume %s once more, to share or grow it, takes Linux 5.15 or later: %w", m.Export, err)
		case err != nil:
			return fmt.Errorf("mounting volume %s once more, on %s: %w", m.Export, path, err)
		}
		return nil
	})
}

// disablePolling polls the file once, which tells the kernel for good that the server does not support that. Otherwise
// opening the file with package os in this process would ask the server while holding the poller that the server needs.
// It also shows that the mount works. It runs under withoutFUSE.
func disablePolling(file string) error {
	fd, err := unix.Open(file, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("opening %s: %w", file, err)
	}
	defer unix.Close(fd)
	_, _ = unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0) // the kernel asks before it looks for signals
	return nil
}
