package mounter

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// made reports whether a mounter made a mount on the scaffold's target.
func (s scaffold) made(m *mountinfo.Info) bool {
	_, socket := socketMount(m)
	return socket || s.needsMounter(m)
}

// needsMounter reports whether a mount on the scaffold's target dies with the mounter that made it.
func (s scaffold) needsMounter(m *mountinfo.Info) bool {
	return m.FSType == s.fuseType || m.Source == s.device()
}

// mountsOn returns the mounts on a target, and fails if one was not made by a mounter. It reads the kernel's table,
// because a look at the target itself could fail or hang.
func (s scaffold) mountsOn(target string) ([]*mountinfo.Info, error) {
	mounts, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { return m.Mountpoint != target, false })
	for _, m := range mounts {
		if s.made(m) {
			continue
		}
		if strings.HasPrefix(m.FSType, fuseType) || strings.HasSuffix(m.Source, "/"+filepath.Base(s.path)+"/loop") {
			return nil, fmt.Errorf("%w: %s", errOtherMounter, target)
		}
		return nil, fmt.Errorf("%s has a %s mount that is not Paceline's", target, m.FSType)
	}
	return mounts, err
}

// clearTarget removes a target with whatever a mounter has mounted on it.
func (s scaffold) clearTarget(target, export string) error {
	mounts, err := s.mountsOn(target)
	if err != nil {
		return err
	}
	remove := func() error { return removeMountPoint(target, len(mounts)) }
	if len(mounts) == 0 || mounts[0].FSType != "tmpfs" || mounts[0].Source != s.device() {
		return withoutFUSE(remove)
	}
	switch shared, err := deviceIsShared(target); {
	case err != nil:
		return err
	case shared:
		return withoutFUSE(remove)
	}
	return withoutFUSE(func() error { return releaseDevice(target, export, remove) })
}

// removeMountPoint detaches up to the given number of mounts from a folder or a file, and removes it. The removal also
// detaches the copies that no unmount reaches: those of containers, such as the agent's, that started with the mount in
// view and without mount propagation. It runs under withoutFUSE.
func removeMountPoint(path string, mounts int) error {
	for range mounts {
		err := unix.Unmount(path, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW)
		if err != nil && !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.ENOENT) {
			return fmt.Errorf("unmounting %s: %w", path, err)
		}
	}
	err := unix.Rmdir(path)
	if errors.Is(err, unix.ENOTDIR) {
		err = removeEmptyFile(path)
	}
	if err != nil && !errors.Is(err, unix.ENOENT) {
		return fmt.Errorf("removing %s: %w", path, err)
	}
	return nil
}

func removeEmptyFile(path string) error {
	var stat unix.Stat_t
	if err := unix.Lstat(path, &stat); err != nil {
		return err
	}
	if stat.Mode&unix.S_IFMT != unix.S_IFREG || stat.Size > 0 {
		return unix.ENOTDIR
	}
	return unix.Unlink(path)
}

// syncMount writes what the kernel has cached for a mount to its volume. It runs under withoutFUSE.
func syncMount(m Mount) error {
	sync := unix.Syncfs
	if m.Mode == Block {
		sync = unix.Fsync
	}
	fd, err := unix.Open(m.Target, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err == nil {
		err = errors.Join(sync(fd), unix.Close(fd))
	}
	if err != nil && !errors.Is(err, unix.ENOENT) {
		return fmt.Errorf("syncing %s: %w", m.Target, err)
	}
	return nil
}

// usageOf describes the file system at a target. It runs under withoutFUSE.
func usageOf(target string) (*Usage, error) {
	var s unix.Statfs_t
	if err := unix.Statfs(target, &s); err != nil {
		return nil, fmt.Errorf("measuring %s: %w", target, err)
	}
	return &Usage{
		Bytes: int64(s.Blocks) * s.Bsize, UsedBytes: int64(s.Blocks-s.Bfree) * s.Bsize, AvailableBytes: int64(s.Bavail) * s.Bsize,
		Inodes: int64(s.Files), UsedInodes: int64(s.Files - s.Ffree),
	}, nil
}
