package doctor

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/internal/pool"
)

// kubeletDirs are where distributions keep the kubelet's folder.
var kubeletDirs = []string{"/var/lib/kubelet", "/var/lib/k0s/kubelet", "/var/snap/microk8s/common/var/lib/kubelet"}

// Host is a machine that is to be a node.
type Host struct {
	// Root is its file system.
	Root       fs.FS
	KubeletDir string
}

// Check looks at the kernel and the kubelet. It changes nothing.
func (h Host) Check() []Check {
	return []Check{
		h.kernel(),
		h.device("FUSE", "/dev/fuse", Failed, "Run `modprobe fuse`, and list fuse in /etc/modules-load.d"),
		h.device("loop devices", "/dev/loop-control", Warning, "For block devices and mounted file systems, run `modprobe loop`, and list loop in /etc/modules-load.d"),
		h.kubelet(),
		h.selinux(),
	}
}

func (h Host) has(name string) bool {
	_, err := fs.Stat(h.Root, strings.TrimPrefix(path.Clean(name), "/"))
	return err == nil || errors.Is(err, fs.ErrPermission)
}

func (h Host) kernel() Check {
	const name = "kernel"
	text, _ := fs.ReadFile(h.Root, "proc/sys/kernel/osrelease") // then it does not parse
	release := strings.TrimSpace(string(text))
	var major, minor int
	if _, err := fmt.Sscanf(release, "%d.%d", &major, &minor); err != nil {
		return Check{Name: name, Result: Failed, Found: "This is not Linux, or /proc is not mounted", Mend: "Run this on a node"}
	}
	if major < 5 || major == 5 && minor < 8 {
		return Check{Name: name, Result: Warning, Found: "Linux " + release, Mend: "For block devices and mounted file systems, upgrade to Linux 5.8 or later"}
	}
	return pass(name, "Linux %s", release)
}

func (h Host) device(name, file string, otherwise Result, mend string) Check {
	if h.has(file) {
		return pass(name, "%s", file)
	}
	return Check{Name: name, Result: otherwise, Found: file + " is missing", Mend: mend}
}

func (h Host) kubelet() Check {
	const name = "kubelet's folder"
	isKubelets := func(dir string) bool { return h.has(path.Join(dir, "plugins_registry")) }
	if !isKubelets(h.KubeletDir) {
		mend := "Run this on a node. If its kubelet has another --root-dir, give that as --kubelet-dir, and as the chart's kubeletDir"
		if at := slices.IndexFunc(kubeletDirs, isKubelets); at >= 0 {
			mend = "It is " + kubeletDirs[at] + " here: install with --set kubeletDir=" + kubeletDirs[at]
		}
		return Check{Name: name, Result: Failed, Found: h.KubeletDir + " is not a kubelet's", Mend: mend}
	}
	table, _ := fs.ReadFile(h.Root, "proc/self/mountinfo") // then no mount is found
	mounts, _ := mountinfo.GetMountsFromReader(bytes.NewReader(table), nil)
	under := &mountinfo.Info{}
	for _, m := range mounts {
		if strings.HasPrefix(path.Clean(h.KubeletDir)+"/", strings.TrimSuffix(m.Mountpoint, "/")+"/") && len(m.Mountpoint) >= len(under.Mountpoint) {
			under = m
		}
	}
	if !strings.Contains(under.Optional, "shared:") {
		return Check{
			Name: name, Result: Failed, Found: h.KubeletDir + " is not on a shared mount, so pods would not see their volumes",
			Mend: "Run `mount --make-rshared " + cmp.Or(under.Mountpoint, "/") + "`, now and at each boot",
		}
	}
	return pass(name, "%s, on a shared mount", h.KubeletDir)
}

// DataDir tries out the file system that a data folder is on, or would be made on, with a file that has no name.
func DataDir(dir string, keepFreePercent int) Check {
	c := Check{Name: "data folder", Result: Failed, Mend: "Put it on a local ext4 or XFS file system, and give that as the chart's dataDir"}
	existing, _ := filepath.Abs(dir)
	var disk unix.Statfs_t
	for unix.Statfs(existing, &disk) != nil && existing != "/" {
		existing = filepath.Dir(existing)
	}
	total, free := disk.Blocks*uint64(disk.Bsize), disk.Bavail*uint64(disk.Bsize)
	space := fmt.Sprintf("%s has %s of %s free", dir, humanize.IBytes(free), humanize.IBytes(total))
	switch err := tryFile(existing); {
	case disk.Type == unix.TMPFS_MAGIC || disk.Type == unix.RAMFS_MAGIC:
		c.Result, c.Found = Warning, dir+" is in memory, so a restart of the machine loses its volumes"
	case errors.Is(err, fs.ErrPermission):
		c.Result, c.Found, c.Mend = Warning, space+", and this user cannot try it out", "Run this as root"
	case err != nil:
		c.Found = fmt.Sprintf("%s cannot hold an overlay: %v", dir, err)
	case free < total/100*uint64(keepFreePercent)+2*uint64(pool.DefaultSettings().WriteCache.Bytes):
		c.Found, c.Mend = fmt.Sprintf("%s, and an agent leaves %d%% to others", space, keepFreePercent), "Free some space, or lower the repository's keepFreePercent"
	default:
		return pass(c.Name, "%s", space)
	}
	return c
}

func tryFile(dir string) error {
	file, err := os.CreateTemp(dir, ".paceline-doctor-")
	if err != nil {
		return err
	}
	defer file.Close()
	if err := errors.Join(os.Remove(file.Name()), file.Truncate(1<<20)); err != nil {
		return err
	}
	if err := unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, 4096); err != nil {
		return fmt.Errorf("punching a hole: %w", err)
	}
	return file.Sync()
}
