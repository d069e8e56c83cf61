package mounter

import (
	"bytes"
	"errors"
	"fmt"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// A block target is a device file, bound from the scaffold. Unlike a mount, that does not hold its loop device, and a
// device that detached itself would leave the file pointing at whichever volume took its number next. So the device
// stays attached until releaseDevice, even if the mounter dies, and carries the scaffold's name to be known by.

// bindDevice makes the target a block device of the scaffold's disk.img.
func (s scaffold) bindDevice(target string, readOnly bool) error {
	return withoutFUSE(func() error {
		var info unix.LoopInfo64
		copy(info.File_name[:], filepath.Base(s.path))
		if readOnly {
			info.Flags = unix.LO_FLAGS_READ_ONLY
		}
		loop, err := attachLoop(s.device(), filepath.Join(s.folder(), fileName), info)
		if err != nil {
			return err
		}
		defer unix.Close(loop)
		// A container's device gets this mode, and any uid may use it as it may disk.img.
		if err := unix.Fchmod(loop, 0o666); err != nil {
			return err
		}
		if err := unix.Mount(s.device(), target, "", unix.MS_BIND, ""); err != nil {
			return fmt.Errorf("binding the loop device to %s: %w", target, err)
		}
		status, err := unix.IoctlLoopGetStatus64(loop)
		if err != nil {
			return err
		}
		status.Flags &^= unix.LO_FLAGS_AUTOCLEAR
		return unix.IoctlLoopSetStatus64(loop, status)
	})
}

// releaseDevice has the loop device at a target, if there is one of the scaffold's, detach itself once its last user is
// gone. It calls unbind while the device is still there.
func (s scaffold) releaseDevice(target string, unbind func() error) error {
	loop, err := unix.Open(target, unix.O_RDONLY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.ENXIO) || errors.Is(err, unix.ENOENT) {
		return unbind()
	} else if err != nil {
		return fmt.Errorf("opening %s: %w", target, err)
	}
	defer unix.Close(loop)
	// LOOP_GET_STATUS looks at the backing file, and so fails if that died with an earlier mounter.
	switch status, err := unix.IoctlLoopGetStatus64(loop); {
	case errors.Is(err, unix.ENXIO):
	case err == nil && !bytes.HasPrefix(status.File_name[:], []byte(filepath.Base(s.path))):
	default:
		if err := unix.IoctlSetInt(loop, unix.LOOP_CLR_FD, 0); err != nil {
			return fmt.Errorf("detaching the loop device at %s: %w", target, err)
		}
	}
	return unbind()
}
