package mounter

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// A block target is a device file, bound from the scaffold. Unlike a mount, that does not hold its loop device, and a
// device that detached itself would leave the file pointing at whichever volume took its number next. So the device
// stays attached until its last target is removed, even if the mounter dies. To be known by, it carries the name of its
// target's scaffold, or of its export's once it has had a second target.
//
// A read-only mount of a device file does not stop writes, so each read-only target has a loop device of its own.

// bindDevice makes the target a block device of the scaffold's disk.img. writable is the one that the volume has, or 0.
func (s scaffold) bindDevice(m Mount, writable uint64) error {
	return withoutFUSE(func() error {
		var info unix.LoopInfo64
		copy(info.File_name[:], scaffoldName(m.Target))
		if m.ReadOnly {
			info.Flags, writable = unix.LO_FLAGS_READ_ONLY, 0
		}
		loop, reused, err := s.openLoop(writable, info)
		if err != nil {
			return err
		}
		defer unix.Close(loop)
		// A container's device gets this mode, and any uid may use it as it may disk.img.
		if err := unix.Fchmod(loop, 0o666); err != nil {
			return err
		}
		if err := unix.Mount(s.device(), m.Target, "", unix.MS_BIND, ""); err != nil {
			return fmt.Errorf("binding the loop device to %s: %w", m.Target, err)
		}
		status, err := unix.IoctlLoopGetStatus64(loop)
		if err != nil {
			return err
		}
		if reused {
			copy(status.File_name[:], scaffoldName(m.Export))
		}
		status.Flags &^= unix.LO_FLAGS_AUTOCLEAR
		return unix.IoctlLoopSetStatus64(loop, status)
	})
}

// deviceAt returns the number of the device at a block target, or 0.
func deviceAt(target string) uint64 {
	var stat unix.Stat_t
	if unix.Lstat(target, &stat) != nil {
		return 0
	}
	return stat.Rdev
}

// deviceIsShared reports whether another target has the device of this one. It asks the kernel, which also knows the targets of
// a mounter that has died.
func deviceIsShared(target string) (bool, error) {
	others, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) {
		return m.FSType != "tmpfs" || m.Mountpoint == target || !strings.HasSuffix(m.Source, filepath.Join(scaffoldName(m.Mountpoint), "loop")), false
	})
	device := deviceAt(target)
	return slices.ContainsFunc(others, func(m *mountinfo.Info) bool { return deviceAt(m.Mountpoint) == device }), err
}

// releaseDevice has the loop device at a target, if that is the export's, detach itself once its last user is gone. It calls
// unbind while the device is still there.
func releaseDevice(target, export string, unbind func() error) error {
	loop, err := unix.Open(target, unix.O_RDONLY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.ENXIO) || errors.Is(err, unix.ENOENT) {
		return unbind()
	} else if err != nil {
		return fmt.Errorf("opening %s: %w", target, err)
	}
	defer unix.Close(loop)
	ours := func(name string) bool { return name == scaffoldName(target) || name == scaffoldName(export) }
	// LOOP_GET_STATUS looks at the backing file, and so fails if that died with an earlier mounter.
	switch status, err := unix.IoctlLoopGetStatus64(loop); {
	case errors.Is(err, unix.ENXIO):
	case err == nil && !ours(unix.ByteSliceToString(status.File_name[:])):
	default:
		if err := unix.IoctlSetInt(loop, unix.LOOP_CLR_FD, 0); err != nil {
			return fmt.Errorf("detaching the loop device at %s: %w", target, err)
		}
	}
	return unbind()
}
