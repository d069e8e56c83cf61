package mounter

import (
	"errors"
	"fmt"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// loopAttempts bounds the tries for a free loop device. Each lost race is won by someone else, so the bound only has
// to exceed the number of mounts that a node makes at once.
const loopAttempts = 1000

// openLoop makes the scaffold's device file, and returns a descriptor of it. It reuses the given loop device if that is on the
// scaffold's disk.img, and otherwise attaches one. It runs under withoutFUSE.
func (s scaffold) openLoop(device uint64, info unix.LoopInfo64) (loop int, reused bool, err error) {
	file := filepath.Join(s.folder(), fileName)
	if device != 0 {
		loop, err = reopenLoop(s.device(), device, file)
		if !errors.Is(err, unix.ENXIO) {
			return loop, true, err
		}
	}
	loop, err = attachLoop(s.device(), file, info)
	return loop, false, err
}

// reopenLoop fails with ENXIO unless a loop device is on a file. While it is open, it stays so.
func reopenLoop(device string, number uint64, file string) (int, error) {
	var backing unix.Stat_t
	if err := unix.Stat(file, &backing); err != nil {
		return -1, fmt.Errorf("looking at %s: %w", file, err)
	}
	loop, err := openDevice(device, number)
	if err != nil {
		return -1, fmt.Errorf("opening the volume's loop device: %w", err)
	}
	// This looks at the device's file, so it also fails if the number has gone to a volume that has died since.
	status, err := unix.IoctlLoopGetStatus64(loop)
	if err != nil || status.Device != backing.Dev || status.Inode != backing.Ino {
		_ = unix.Close(loop)
		return -1, unix.ENXIO
	}
	return loop, nil
}

// openDevice makes a device file, in place of any that is there, and opens it.
func openDevice(device string, number uint64) (int, error) {
	if err := unix.Unlink(device); err != nil && !errors.Is(err, unix.ENOENT) {
		return -1, err
	}
	if err := unix.Mknod(device, unix.S_IFBLK|0o600, int(number)); err != nil {
		return -1, err
	}
	return unix.Open(device, unix.O_RDWR|unix.O_CLOEXEC, 0)
}

// attachLoop puts a free loop device on a file, makes the device file, and returns a descriptor of it.
// The device detaches itself when that descriptor and any file system on it are gone. It runs under withoutFUSE.
func attachLoop(device, file string, info unix.LoopInfo64) (loop int, err error) {
	control, err := unix.Open("/dev/loop-control", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, fmt.Errorf("opening /dev/loop-control: %w", err)
	}
	defer unix.Close(control)
	backing, err := unix.Open(file, unix.O_RDWR|unix.O_DIRECT|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, fmt.Errorf("opening %s: %w", file, err)
	}
	defer unix.Close(backing)

	// Direct I/O keeps many requests in flight and caches no block twice. A kernel that cannot do it ignores the flag, and
	// O_DIRECT then still keeps the file out of the page cache. A migrating VM needs that: another node writes its volume.
	info.Flags |= unix.LO_FLAGS_AUTOCLEAR | unix.LO_FLAGS_DIRECT_IO
	config := unix.LoopConfig{Fd: uint32(backing), Size: sectorSize, Info: info}
	for range loopAttempts {
		if loop, err = configureFreeLoop(control, device, &config); err == nil {
			return loop, nil
		}
		// Between being named and being configured, a free device can be taken (EBUSY) or removed (ENXIO).
		if !errors.Is(err, unix.EBUSY) && !errors.Is(err, unix.ENXIO) && !errors.Is(err, unix.EINTR) {
			break
		}
	}
	return -1, fmt.Errorf("attaching a loop device: %w", err)
}

func configureFreeLoop(control int, device string, config *unix.LoopConfig) (int, error) {
	index, err := unix.IoctlRetInt(control, unix.LOOP_CTL_GET_FREE)
	if err != nil {
		return -1, err
	}
	number, err := loopNumber(index)
	if err != nil {
		return -1, err
	}
	loop, err := openDevice(device, number)
	if err != nil {
		return -1, err
	}
	if err := unix.IoctlLoopConfigure(loop, config); err != nil {
		return -1, errors.Join(err, unix.Close(loop))
	}
	return loop, nil
}

// loopNumber returns a loop device's number. Its minor is not its index where loop devices may have partitions.
func loopNumber(index int) (uint64, error) {
	path := fmt.Sprintf("/sys/block/loop%d/dev", index)
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0, fmt.Errorf("opening %s: %w", path, err)
	}
	text := make([]byte, 32)
	n, err := unix.Read(fd, text)
	if err := errors.Join(err, unix.Close(fd)); err != nil {
		return 0, fmt.Errorf("reading %s: %w", path, err)
	}
	var major, minor uint32
	if _, err := fmt.Sscanf(string(text[:n]), "%d:%d", &major, &minor); err != nil {
		return 0, fmt.Errorf("parsing %s: %w", path, err)
	}
	return unix.Mkdev(major, minor), nil
}
