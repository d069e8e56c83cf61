package handover_test

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// enterContainer runs in new mount and PID namespaces. It makes them what a mounter's pod has, and becomes the program:
// only the kubelet's folder is shared with the node, and /dev is its own, and goes when it ends.
func enterContainer(kubelet string, program []string) error {
	if os.Getpid() != 1 {
		return fmt.Errorf("%s is for the test's own use", containerRole)
	}
	shared, err := unix.OpenTree(unix.AT_FDCWD, kubelet, unix.OPEN_TREE_CLONE|unix.AT_RECURSIVE|unix.OPEN_TREE_CLOEXEC)
	if err != nil {
		return err
	}
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
		return err
	}
	// Copies of other tests' mounts would keep those busy.
	mounts, err := mountinfo.GetMounts(nil)
	if err != nil {
		return err
	}
	for _, m := range slices.Backward(mounts) {
		if strings.HasPrefix(m.Mountpoint, os.TempDir()+"/") || strings.HasPrefix(m.Mountpoint, kubelet) {
			_ = unix.Unmount(m.Mountpoint, unix.MNT_DETACH) // it may have gone
		}
	}
	if err := unix.MoveMount(shared, "", unix.AT_FDCWD, kubelet, unix.MOVE_MOUNT_F_EMPTY_PATH); err != nil {
		return err
	}
	for target, kind := range map[string]string{"/proc": "proc", "/dev": "tmpfs"} {
		if err := unix.Mount(kind, target, kind, 0, ""); err != nil {
			return err
		}
	}
	for path, minor := range map[string]uint32{"/dev/fuse": 229, "/dev/loop-control": 237} {
		if err := unix.Mknod(path, unix.S_IFCHR|0o600, int(unix.Mkdev(10, minor))); err != nil {
			return err
		}
	}
	return syscall.Exec(program[0], program, os.Environ())
}
