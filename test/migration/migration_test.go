//go:build e2e && linux

// Package migration_test has real libvirt and QEMU migrate a running Debian guest between two nodes and back. Each node
// has a real agent, CSI service and mounter. The test makes the kubelet's calls, and starts one libvirtd for each pod, as
// KubeVirt does.
package migration_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/test/internal/sandbox"
)

func TestMain(m *testing.M) {
	if sandbox.Inside() || os.Geteuid() != 0 {
		os.Exit(m.Run())
	}
	if err := sandbox.Run(context.Background(), os.TempDir()); err != nil {
		if _, reported := errors.AsType[*exec.ExitError](err); !reported {
			fmt.Fprintln(os.Stderr, err)
		}
		os.Exit(1)
	}
}

func TestGuestMigratesThereAndBack(t *testing.T) {
	debian := testenv.NeedEnv(t, "PACELINE_DEBIAN", "test-boot")
	testenv.NeedRoot(t, "/dev/fuse", "/dev/loop-control")
	testenv.NeedPrograms(t, "libvirtd", "virsh", "qemu-system-x86_64", "debugfs", "e2fsck", "ip")
	dir, err := sandbox.Furnish(t.Context())
	ok(t, err)
	c := newCluster(t, dir)
	from, to := c.nodes[0], c.nodes[1]
	c.createClaim(from, filepath.Join(debian, "debian.raw"))

	running := startPod(t, from, debian)
	testenv.Run(t, "debugfs", "-w", "-R", "write guest.py /guest.py", running.device)
	running.boot()
	running.awaitRounds(2)

	for range 2 {
		next := startPod(t, to, debian)
		began := time.Now()
		running.migrateTo(next)
		t.Logf("migrated from node %s to node %s in %v", from.name, to.name, time.Since(began).Round(time.Millisecond))
		next.awaitRounds(1)
		if home := to.volume().Home; home != from.name {
			t.Fatalf("the guest's I/O was not forwarded: the volume's home is %q", home)
		}

		running.end()
		began = time.Now()
		await(t, "the copy's end", func() bool { return to.volume().Home == "" && from.volume().Home == to.name })
		t.Logf("the volume followed in %v", time.Since(began).Round(time.Millisecond))
		from.stop()
		next.awaitRounds(3) // the first may have begun before the stop
		// With the guest paused, the disk is as after a crash. This reads all of it.
		next.virsh("suspend", domain)
		checkFileSystem(t, next.device, dir)
		next.virsh("resume", domain)

		from.start()
		running, from, to = next, to, from
	}
	running.awaitRounds(1)
	running.virsh("destroy", domain)
	running.end()
}

func checkFileSystem(t *testing.T, device, dir string) {
	t.Helper()
	copied := filepath.Join(dir, "copy.raw")
	testenv.Run(t, "dd", "if="+device, "of="+copied, "iflag=direct", "bs=1M", "conv=sparse")
	testenv.Run(t, "e2fsck", "-y", "-E", "journal_only", copied)
	t.Log(testenv.Run(t, "e2fsck", "-fn", copied))
	ok(t, os.Remove(copied))
}

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func await(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(5 * time.Minute); !holds(); time.Sleep(250 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}
