package mounter_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/internal/testenv/mountertest"
)

// tree returns a folder with one file, "name".
func tree(t *testing.T, name string) string {
	folder := t.TempDir()
	must(t, os.WriteFile(filepath.Join(folder, "name"), []byte(name), 0o644))
	return folder
}

func ext4(t *testing.T, name string, options ...string) *mountertest.Disk {
	return mountertest.Format(t, 8*mib, "mkfs.ext4", append(options, "-q", "-d", tree(t, name))...)
}

func wantOptions(t *testing.T, target string, options ...string) {
	t.Helper()
	mount := mountertest.Mounts(t, target)[0]
	all := "," + mount.FSType + "," + mount.Options + "," + mount.VFSOptions + ","
	for _, option := range options {
		if !strings.Contains(all, ","+option+",") {
			t.Errorf("the mount has %s, without %s", all, option)
		}
	}
}

func TestWritableFileSystems(t *testing.T) {
	for _, c := range []struct {
		mkfs, option string
		size         int64
		want         []string
	}{
		{"mkfs.ext2", "-epanic", 8 * mib, []string{"ext4", "errors=remount-ro"}},
		{"mkfs.ext4", "-epanic", 8 * mib, []string{"ext4", "errors=remount-ro"}},
		{"mkfs.xfs", "-muuid=0a0b0c0d-0000-4000-8000-000000000001", 300 * mib, []string{"xfs", "nouuid"}},
	} {
		t.Run(c.mkfs, func(t *testing.T) {
			n := newNode(t)
			a := n.export("a", mountertest.Format(t, c.size, c.mkfs, "-q", c.option), mounter.Filesystem)
			b := n.export("b", mountertest.Format(t, c.size, c.mkfs, "-q", c.option), mounter.Filesystem)
			n.mount(a)
			n.mount(b)
			wantOptions(t, a.Target, append(c.want, "rw", "nodev", "nosuid")...)
			loop := loopUnder(t, a.Target)
			if read(t, loop.sysfs, "loop/dio") != "1" {
				t.Error("the loop device does not use direct I/O")
			}
			must(t, os.WriteFile(filepath.Join(a.Target, "new"), []byte("kept"), 0o644))
			n.unmount(a, b)
			loop.wantDetached(t)

			a.ReadOnly = true
			n.mount(a)
			if got := read(t, a.Target, "new"); got != "kept" {
				t.Errorf("read %q after mounting again", got)
			}
			wantError(t, "write", os.Remove(filepath.Join(a.Target, "new")), unix.EROFS)
			n.unmount(a)
		})
	}
}

// Besides its errors field, a superblock can hold mount options as text.
func TestOptionsInTheSuperblockCannotPanicTheNode(t *testing.T) {
	testenv.NeedPrograms(t, "mkfs.ext4", "tune2fs")
	n := newNode(t)
	disk := mountertest.Format(t, 8*mib, "sh", "-c", `mkfs.ext4 -q "$0" && tune2fs -E mount_opts=errors=panic "$0"`)
	m := n.export("volume", disk, mounter.Filesystem)
	n.mount(m)
	wantOptions(t, m.Target, "errors=remount-ro")
	n.unmount(m)
}

func TestProgramsRunFromTheImage(t *testing.T) {
	n, root := newNode(t), tree(t, "the image")
	// The shell and the libraries that it needs.
	for _, word := range strings.Fields("/bin/sh " + testenv.Run(t, "ldd", "/bin/sh")) {
		if filepath.IsAbs(word) {
			testenv.Run(t, "cp", "--parents", "--dereference", word, root)
		}
	}
	erofs := filepath.Join(t.TempDir(), "erofs")
	testenv.Run(t, "mkfs.erofs", erofs, root)
	for name, disk := range map[string]*mountertest.Disk{
		"ext4":  mountertest.Format(t, 16*mib, "mkfs.ext4", "-q", "-d", root),
		"erofs": mountertest.Load(t, erofs),
	} {
		m := n.export(name, disk, mounter.Filesystem)
		n.mount(m)
		wantOptions(t, m.Target, name, "nodev", "nosuid")
		n.stopNBD()
		n.startNBD()
		if got := testenv.Run(t, "chroot", m.Target, "/bin/sh", "-c", `read name </name; echo "$name"`); got != "the image\n" {
			t.Errorf("%s: the shell printed %q", name, got)
		}
		n.unmount(m)
	}
}

// partitioned returns a disk with partitions of 2, 8 and 12 MiB, at 1, 3 and 11 MiB.
func partitioned(t *testing.T, label string) *mountertest.Disk {
	testenv.NeedPrograms(t, "sfdisk")
	return mountertest.Format(t, 24*mib, "sh", "-c",
		`printf 'label: %s\n1M,2M\n3M,8M\n11M,12M\n' "$0" | sfdisk -q --no-tell-kernel "$1"`, label)
}

func TestLargestListedPartitionIsMounted(t *testing.T) {
	n := newNode(t)
	for _, label := range []string{"dos", "gpt"} {
		disk := partitioned(t, label)
		disk.Put(mountertest.Format(t, 2*mib, "mkfs.ext2", "-q", "-d", tree(t, "boot")).Get(0, 2*mib), mib)
		disk.Put(ext4(t, "root").Get(0, 8*mib), 3*mib)
		m := n.export(label, disk, mounter.Filesystem)
		n.mount(m)
		if got := read(t, m.Target, "name"); got != "root" {
			t.Errorf("%s: mounted %q", label, got)
		}
		if got := read(t, loopUnder(t, m.Target).sysfs, "size"); got != fmt.Sprint(8*mib/512) {
			t.Errorf("%s: the loop device has %s sectors", label, got)
		}
		n.unmount(m)
	}
}

func TestImagesThatCannotBeMounted(t *testing.T) {
	n := newNode(t)
	patch := func(disk *mountertest.Disk, off int64, value byte, length int) *mountertest.Disk {
		disk.Put(fill(value, length), off)
		return disk
	}
	for _, c := range []struct {
		disk *mountertest.Disk
		want string
	}{
		{mountertest.NewDisk(512), "no partition, and does not hold ext2, ext3, ext4, XFS or EROFS"},
		{partitioned(t, "gpt"), "has a partition table, and no partition holds"},
		{patch(partitioned(t, "gpt"), 512+72, 0xff, 8), "partition table is damaged"},
		{patch(partitioned(t, "dos"), 446, 0xf0, 64), "has no partition"},
		{patch(ext4(t, ""), 1024+0xe0, 0, 4), "journal on another device"},
		{patch(ext4(t, ""), 1024, 0, 8), "kernel refuses the image's ext4"},
	} {
		wantMessage(t, n.Mount(t.Context(), n.export("volume", c.disk, mounter.Filesystem)), c.want)
		n.wantClean()
	}
}

func TestManyMountsAtOnce(t *testing.T) {
	n := newNode(t)
	var mounts []mounter.Mount
	for i := range 8 {
		mounts = append(mounts, n.export(fmt.Sprint(i), ext4(t, fmt.Sprint(i)), mounter.Filesystem))
	}
	var group errgroup.Group
	for _, m := range append(mounts, mounts...) {
		group.Go(func() error { return n.Mount(t.Context(), m) })
	}
	must(t, group.Wait())
	for _, m := range mounts {
		if got, count := read(t, m.Target, "name"), len(mountertest.Mounts(t, m.Target)); got != m.Export || count != 1 {
			t.Errorf("%s has volume %s, in %d mounts", m.Target, got, count)
		}
	}
	n.unmount(mounts...)
}

// The agent's container is such a namespace when it restarts while volumes are mounted.
func TestCopiesInOtherNamespacesDoNotHoldTheVolume(t *testing.T) {
	testenv.NeedPrograms(t, "unshare")
	n := newNode(t)
	file, system := n.export("a", ext4(t, ""), mounter.File), n.export("b", ext4(t, ""), mounter.Filesystem)
	n.mount(file)
	n.mount(system)
	container := exec.CommandContext(t.Context(), "unshare", "--mount", "--propagation=private", "sh", "-c", "echo; exec sleep 600")
	started, err := container.StdoutPipe()
	must(t, err)
	must(t, container.Start())
	t.Cleanup(func() { _ = container.Wait() })
	_, err = started.Read(make([]byte, 1))
	must(t, err)
	n.unmount(file, system)
}
