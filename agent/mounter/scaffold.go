package mounter

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

const scaffoldPrefix = "mount-"

// A scaffold is a private tmpfs that holds the two names which a loop device needs:
//
//	STATE/mount-HASH/fuse/disk.img   the volume
//	STATE/mount-HASH/loop            its loop device
//
// It is a tmpfs because /run forbids device files, and a container's /dev lacks loop devices made after it started.
// Once the target is mounted the kernel needs neither name, and the scaffold is removed.
type scaffold struct {
	path string
	// fuseType marks the FUSE mounts of the scaffold's mounter.
	fuseType string
}

// scaffoldOf returns the scaffold of a target. Work on a volume as a whole uses that of its export.
func (c Config) scaffoldOf(target string) scaffold {
	return scaffold{filepath.Join(c.StateDir, scaffoldName(target)), c.fuseType()}
}

func scaffoldName(target string) string {
	hash := sha256.Sum256([]byte(target))
	return scaffoldPrefix + hex.EncodeToString(hash[:16])
}

func (s scaffold) folder() string { return filepath.Join(s.path, "fuse") }
func (s scaffold) device() string { return filepath.Join(s.path, "loop") }

// raise names the tmpfs after the loop device, so that every mount which comes of the scaffold has that as its source.
func (s scaffold) raise() error {
	if err := os.Mkdir(s.path, 0o700); err != nil {
		return err
	}
	if err := unix.Mount(s.device(), s.path, "tmpfs", unix.MS_NOSUID|unix.MS_NOEXEC, "size=4k,mode=0700"); err != nil {
		return fmt.Errorf("mounting a tmpfs on %s: %w", s.path, err)
	}
	if err := unix.Mount("", s.path, "", unix.MS_PRIVATE, ""); err != nil {
		return fmt.Errorf("making %s private: %w", s.path, err)
	}
	return os.Mkdir(s.folder(), 0o700)
}

// mountFlags are those of every mount that a pod gets. Access times would turn a boot's reads into writes.
func mountFlags(readOnly bool) uintptr {
	const always = unix.MS_NODEV | unix.MS_NOSUID | unix.MS_NOATIME
	if readOnly {
		return always | unix.MS_RDONLY
	}
	return always
}

// mount mounts the file system that was found in the scaffold's disk.img. On a loop device that has it mounted already, the
// kernel shares that one.
func (s scaffold) mount(found filesystem, m Mount, device uint64) error {
	readOnly := m.ReadOnly || found.readOnly
	mount := func(path string, readOnly bool) error {
		return withContainerLabel(os.DirFS("/"), found.options, func(options string) error {
			return unix.Mount(s.device(), path, found.name, mountFlags(readOnly), options)
		})
	}
	return withoutFUSE(func() error {
		loop, reused, err := s.openLoop(device, unix.LoopInfo64{Offset: uint64(found.offset), Sizelimit: uint64(found.size)})
		if err != nil {
			return err
		}
		defer unix.Close(loop)
		err = mount(m.Target, readOnly)
		if reused && errors.Is(err, unix.EBUSY) {
			err = s.mountOtherwise(m.Target, readOnly, mount)
		}
		switch {
		case errors.Is(err, unix.ENODEV):
			return fmt.Errorf("the image holds %s, which this node's kernel lacks", found.name)
		case err != nil:
			return fmt.Errorf("the kernel refuses the image's %s file system (the node's dmesg says why): %w", found.name, err)
		}
		return nil
	})
}

// mountOtherwise makes a read-only mount of a writable file system, or the reverse, which the kernel does not do in one step.
// The flags are changed in the scaffold, since a change at the target would not reach the copies that propagation has made.
func (s scaffold) mountOtherwise(target string, readOnly bool, mount func(path string, readOnly bool) error) error {
	staged := filepath.Join(s.path, "staged")
	if err := unix.Mkdir(staged, 0o700); err != nil {
		return err
	}
	if err := mount(staged, !readOnly); err != nil {
		return err
	}
	flags := unix.MS_REMOUNT | mountFlags(readOnly)
	if readOnly {
		flags |= unix.MS_BIND // this mount alone, and not the file system
	}
	if err := unix.Mount("", staged, "", flags, ""); err != nil {
		return err
	}
	return unix.Mount(staged, target, "", unix.MS_BIND, "")
}

// remove takes down the scaffold, however much of it stands. Detaching the tmpfs detaches the FUSE mount in it.
func (s scaffold) remove() error {
	return withoutFUSE(func() error { return removeMountPoint(s.path, 1) })
}

// removeScaffolds removes those of a mounter that died while it was mounting.
func removeScaffolds(stateDir string) error {
	entries, err := os.ReadDir(stateDir)
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), scaffoldPrefix) {
			err = errors.Join(err, scaffold{path: filepath.Join(stateDir, entry.Name())}.remove())
		}
	}
	return err
}
