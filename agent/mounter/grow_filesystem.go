package mounter

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The requests that grow a mounted file system, which package unix lacks.
const (
	ext4Resize  = 0x40086610 // EXT4_IOC_RESIZE_FS
	xfsGeometry = 0x80705864 // XFS_IOC_FSGEOMETRY_V1
	xfsGrowData = 0x4010586e // XFS_IOC_FSGROWFSDATA
)

// growFilesystem grows the loop device under a target, and has the kernel grow the file system on it. One that is read-only or
// in a partition is left alone: the mounter never writes a partition table. The scaffold must stand.
func (s scaffold) growFilesystem(m Mount, name string, size int64) error {
	grow := map[string]func(root int, size int64) error{"ext4": growExt4, "xfs": growXFS}[name]
	if grow == nil || m.ReadOnly {
		return nil
	}
	return withoutFUSE(func() error {
		root, err := unix.Open(m.Target, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
		if err != nil {
			return fmt.Errorf("opening %s: %w", m.Target, err)
		}
		defer unix.Close(root)
		if whole, err := s.growDeviceUnder(root, size); err != nil || !whole {
			return err
		}
		if err := grow(root, size); err != nil {
			message := fmt.Sprintf("the kernel refuses to grow the %s file system (the node's dmesg may say why): %v", name, err)
			return &refusal{message: message, kind: ErrInvalid}
		}
		return nil
	})
}

// growDeviceUnder reports false, and does nothing, if a file system's loop device covers only a partition.
func (s scaffold) growDeviceUnder(root int, size int64) (whole bool, _ error) {
	var stat unix.Stat_t
	if err := unix.Fstat(root, &stat); err != nil {
		return false, err
	}
	loop, err := openDevice(s.device(), stat.Dev)
	if err != nil {
		return false, fmt.Errorf("opening the volume's loop device: %w", err)
	}
	defer unix.Close(loop)
	status, err := unix.IoctlLoopGetStatus64(loop)
	if err != nil || status.Offset != 0 {
		return false, err
	}
	if status.Sizelimit != 0 {
		status.Sizelimit = 0
		if err := unix.IoctlLoopSetStatus64(loop, status); err != nil {
			return false, fmt.Errorf("lifting the loop device's limit: %w", err)
		}
	}
	return true, growLoop(loop, size)
}

// growExt4 takes CAP_SYS_RESOURCE.
func growExt4(root int, size int64) error {
	var stat unix.Statfs_t
	if err := unix.Fstatfs(root, &stat); err != nil {
		return err
	}
	blocks := uint64(size / stat.Bsize)
	return ioctl(root, ext4Resize, unsafe.Pointer(&blocks))
}

func growXFS(root int, size int64) error {
	var geometry struct {
		blockSize    uint32
		_            [6]uint32
		inodePercent uint32
		blocks       uint64
		_            [9]uint64
	}
	if err := ioctl(root, xfsGeometry, unsafe.Pointer(&geometry)); err != nil {
		return err
	}
	request := struct {
		blocks          uint64
		inodePercent, _ uint32
	}{blocks: uint64(size) / uint64(geometry.blockSize), inodePercent: geometry.inodePercent}
	if request.blocks <= geometry.blocks {
		return nil
	}
	return ioctl(root, xfsGrowData, unsafe.Pointer(&request))
}

func ioctl(fd int, request uintptr, argument unsafe.Pointer) error {
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), request, uintptr(argument)); errno != 0 {
		return errno
	}
	return nil
}
