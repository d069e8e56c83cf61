package mounter

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/internal/chunkmap"
)

// serveFolder mounts a folder with m's export, which device is connected to. If it returns a channel, with or without
// an error, the mount exists and owns the device: the channel is closed when the mount has ended and the device is closed.
func serveFolder(path string, m Mount, device *nbd.Client, log *slog.Logger) (<-chan struct{}, error) {
	kernel, err := mountFUSE(path, m)
	if err != nil {
		return nil, fmt.Errorf("mounting FUSE on %s: %w", path, err)
	}
	hits := chunkmap.Follow(chunkmap.Socket(m.Socket), m.Export, log)
	released := make(chan struct{})
	go func() {
		defer close(released)
		defer device.Close()
		defer hits.Close()
		defer unix.Close(kernel)
		if err := serveFUSE(kernel, newFolder(device, hits, log)); err != nil {
			log.Error("Could not go on serving a mount", "error", err)
		}
	}()
	return released, withoutFUSE(func() error { return disablePolling(filepath.Join(path, fileName)) })
}

// mountFUSE returns the descriptor on which the kernel sends the new mount's requests.
func mountFUSE(path string, m Mount) (int, error) {
	fd, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, fmt.Errorf("opening /dev/fuse: %w", err)
	}
	flags := uintptr(unix.MS_NODEV | unix.MS_NOSUID | unix.MS_NOATIME)
	if m.ReadOnly {
		flags |= unix.MS_RDONLY
	}
	options := fmt.Sprintf("fd=%d,rootmode=%o,user_id=%d,group_id=%d,max_read=%d,default_permissions,allow_other",
		fd, unix.S_IFDIR, os.Geteuid(), os.Getegid(), maxRequest)
	if err := unix.Mount(m.Export, path, "fuse."+fuseName, flags, options); err != nil {
		_ = unix.Close(fd)
		return -1, err
	}
	return fd, nil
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
