package mounter

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/agent/nbd"
)

// ServeFile serves an export as disk.img in a folder, as a mounter does in mode File, and calls ready once it can be
// used. It unmounts when ctx ends, and also returns if something else does. The folder must be empty, or hold a mount
// whose process has died. It is made if it is missing, and is left in place.
//
// The caller must see to it that the export has no other mount.
func ServeFile(ctx context.Context, folder, socket, export string, log *slog.Logger, ready func()) error {
	if os.Geteuid() != 0 {
		return errors.New("mounting a volume takes root")
	}
	if _, err := os.Stat("/dev/fuse"); err != nil {
		return fmt.Errorf("mounting a volume takes FUSE, which `modprobe fuse` loads: %w", err)
	}
	folder, err := prepareFolder(folder)
	if err != nil {
		return err
	}
	device, err := nbd.Dial(ctx, socket, export, log)
	if err != nil {
		return fmt.Errorf("opening volume %s: %w", export, err)
	}
	released, err := serveFolder(folder, Mount{Socket: socket, Export: export}, device, log)
	if released == nil {
		return errors.Join(err, device.Close())
	}
	if err == nil {
		ready()
		select {
		case <-released:
			return nil
		case <-ctx.Done():
		}
	}
	return errors.Join(err, unmountFolder(folder, export, released))
}

// prepareFolder returns the folder as the mount table spells it.
func prepareFolder(folder string) (string, error) {
	// Any closer look at a dead mount would fail.
	const flags = unix.O_PATH | unix.O_DIRECTORY | unix.O_CLOEXEC
	fd, err := unix.Open(folder, flags, 0)
	if errors.Is(err, unix.ENOENT) {
		if err := os.MkdirAll(folder, 0o755); err != nil {
			return "", err
		}
		fd, err = unix.Open(folder, flags, 0)
	}
	if err != nil {
		return "", fmt.Errorf("opening the folder %s: %w", folder, err)
	}
	defer unix.Close(fd)
	folder, err = os.Readlink(fmt.Sprint("/proc/self/fd/", fd))
	if err != nil {
		return "", err
	}

	export, err := exportAt(folder)
	if err != nil {
		return "", err
	}
	if export != "" {
		// The kernel never answers statfs from its cache.
		if !errors.Is(unix.Statfs(folder, new(unix.Statfs_t)), unix.ENOTCONN) {
			return "", fmt.Errorf("volume %s is mounted at %s", export, folder)
		}
		if err := unix.Unmount(folder, unix.MNT_DETACH); err != nil {
			return "", fmt.Errorf("removing the dead mount at %s: %w", folder, err)
		}
	}
	entries, err := os.ReadDir(folder)
	if len(entries) > 0 {
		return "", fmt.Errorf("%s is not empty, and a mount would hide its files", folder)
	}
	return folder, err
}

// exportAt returns the export whose disk.img is mounted on top at a folder, or "".
func exportAt(folder string) (string, error) {
	mounts, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { return m.Mountpoint != folder, false })
	if len(mounts) == 0 || mounts[len(mounts)-1].FSType != "fuse."+fuseName {
		return "", err
	}
	return mounts[len(mounts)-1].Source, err
}

// unmountFolder detaches the mount at once, and goes on serving its last users for a while.
func unmountFolder(folder, export string, released <-chan struct{}) error {
	mounted, err := exportAt(folder)
	if err != nil {
		return err
	}
	done := make(chan error, 1)
	go func() { // detaching writes back, and so waits for the agent
		if mounted == export {
			if err := withoutFUSE(func() error { return unix.Unmount(folder, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW) }); err != nil {
				done <- fmt.Errorf("unmounting %s: %w", folder, err)
				return
			}
		}
		<-released
		done <- nil
	}()
	select {
	case err := <-done:
		return err
	case <-time.After(releaseTimeout):
		return fmt.Errorf("%w: a process or a bind mount still holds what was at %s, and gets errors from now on", ErrBusy, folder)
	}
}
