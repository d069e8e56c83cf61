//go:build linux

package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/test/internal/sandbox"
)

// What a disk does in a second in the setting cloud, for reads and again for writes.
const (
	diskRequests = 3000
	diskBytes    = 125 * mib
)

// cgroupVariable tells the inner process of the parent cgroup. Cgroups outlive the namespaces, so the outer process
// makes and removes it.
const cgroupVariable = "PACELINE_BENCH_CGROUP"

// cgroup holds the processes of one host, and limits their use of the disk.
type cgroup struct {
	dir string
	v1  bool
}

// cgroups is empty unless disks are to be limited.
type cgroups map[host]*cgroup

// findIOController returns the root of the hierarchy that can limit disks.
func findIOController() (cgroup, error) {
	mounts, err := mountinfo.GetMounts(mountinfo.FSTypeFilter("cgroup", "cgroup2"))
	if err != nil {
		return cgroup{}, err
	}
	for _, m := range mounts {
		if slices.Contains(strings.Split(m.VFSOptions, ","), "blkio") {
			return cgroup{m.Mountpoint, true}, nil
		}
		// Without the memory controller, the kernel cannot tell whose pages it writes back.
		text, _ := os.ReadFile(filepath.Join(m.Mountpoint, "cgroup.subtree_control"))
		enabled := strings.Fields(string(text))
		if slices.Contains(enabled, "io") && slices.Contains(enabled, "memory") {
			return cgroup{m.Mountpoint, false}, nil
		}
	}
	return cgroup{}, errors.New("this needs cgroup v1's blkio, or io and memory in /sys/fs/cgroup/cgroup.subtree_control")
}

// makeParentCgroup runs in the outer process.
func makeParentCgroup() (remove func() error, err error) {
	parent, err := findIOController()
	if err != nil {
		return nil, err
	}
	parent.dir, err = os.MkdirTemp(parent.dir, "paceline-bench-")
	if err != nil {
		return nil, err
	}
	remove = func() error {
		entries, err := os.ReadDir(parent.dir)
		for _, entry := range entries {
			if entry.IsDir() {
				err = errors.Join(err, os.Remove(filepath.Join(parent.dir, entry.Name())))
			}
		}
		return errors.Join(err, os.Remove(parent.dir))
	}
	err = os.Setenv(cgroupVariable, parent.dir)
	if err == nil && !parent.v1 {
		err = parent.write("cgroup.subtree_control", "+io +memory")
	}
	if err != nil {
		return nil, errors.Join(err, remove())
	}
	return remove, nil
}

// makeCgroups gives each host one, with no limit yet.
func makeCgroups(n network) (cgroups, error) {
	root, err := findIOController()
	if err != nil {
		return nil, err
	}
	groups := cgroups{}
	for _, h := range n {
		groups[h] = &cgroup{filepath.Join(os.Getenv(cgroupVariable), h.Name()), root.v1}
		if err := os.MkdirAll(groups[h].dir, 0o755); err != nil {
			return nil, err
		}
	}
	return groups, nil
}

// limit sets or lifts each host's limits on the disk that holds a folder.
func (groups cgroups) limit(dir string, limited bool) error {
	if len(groups) == 0 {
		return nil
	}
	device, err := diskOf(dir)
	if err != nil {
		return err
	}
	for _, g := range groups {
		for file, text := range g.limits(device, limited) {
			if err := g.write(file, text); err != nil {
				return err
			}
		}
	}
	return nil
}

// limits returns what to write to which of the cgroup's files.
func (g *cgroup) limits(device string, limited bool) map[string]string {
	requests, bytes := strconv.Itoa(diskRequests), strconv.Itoa(diskBytes)
	if !g.v1 {
		if !limited {
			requests, bytes = "max", "max"
		}
		return map[string]string{"io.max": fmt.Sprintf("%s riops=%s wiops=%[2]s rbps=%s wbps=%[3]s", device, requests, bytes)}
	}
	if !limited {
		requests, bytes = "0", "0"
	}
	return map[string]string{
		"blkio.throttle.read_iops_device": device + " " + requests, "blkio.throttle.write_iops_device": device + " " + requests,
		"blkio.throttle.read_bps_device": device + " " + bytes, "blkio.throttle.write_bps_device": device + " " + bytes,
	}
}

// diskOf returns MAJOR:MINOR of the disk under a folder. Limits do not apply to partitions.
func diskOf(dir string) (string, error) {
	var stat unix.Stat_t
	if err := unix.Stat(dir, &stat); err != nil {
		return "", err
	}
	device, err := filepath.EvalSymlinks(fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(stat.Dev), unix.Minor(stat.Dev)))
	if err != nil {
		return "", fmt.Errorf("the image's folder is not on one block device, so its disk cannot be limited: %w", err)
	}
	if _, err := os.Stat(filepath.Join(device, "partition")); err == nil {
		device = filepath.Dir(device)
	}
	number, err := os.ReadFile(filepath.Join(device, "dev"))
	return strings.TrimSpace(string(number)), err
}

func (g *cgroup) write(file, text string) error {
	return os.WriteFile(filepath.Join(g.dir, file), []byte(text), 0)
}

// add moves a running process into the cgroup.
func (g *cgroup) add(pid int) error { return g.write("cgroup.procs", strconv.Itoa(pid)) }

// start starts a command in the cgroup, or outside all of them if g is nil. Moving a process takes the kernel
// milliseconds, which would count against a contender.
func (g *cgroup) start(command *exec.Cmd) error {
	if g == nil {
		return command.Start()
	}
	if g.v1 {
		return sandbox.OnOwnThread(func() error {
			const thisThread = "0"
			if err := g.write("tasks", thisThread); err != nil {
				return err
			}
			return command.Start()
		})
	}
	dir, err := os.Open(g.dir)
	if err != nil {
		return err
	}
	defer dir.Close()
	command.SysProcAttr = &syscall.SysProcAttr{UseCgroupFD: true, CgroupFD: int(dir.Fd())}
	return command.Start()
}
