package mounter_test

import (
	"bytes"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/internal/testenv/mountertest"
)

func loopAt(t *testing.T, target string) loop {
	var stat unix.Stat_t
	must(t, unix.Stat(target, &stat))
	if stat.Mode != unix.S_IFBLK|0o666 {
		t.Fatalf("the target has mode %o", stat.Mode)
	}
	return loopOf(t, unix.Major(stat.Rdev), unix.Minor(stat.Rdev))
}

func TestBlockDevice(t *testing.T) {
	testenv.NeedPrograms(t, "qemu-io", "blkdiscard")
	n, disk := newNode(t), mountertest.NewDisk(8*mib+512)
	disk.Put(bytes.Repeat([]byte{1}, 2*mib), 0)
	m := n.export("block", disk, mounter.Block)
	n.mount(m)
	n.mount(m)
	device := loopAt(t, m.Target)
	if found, err := n.Find(t.Context(), m.Export); err != nil || found != (mounter.Mounted{Target: m.Target}) || read(t, device.sysfs, "size") != "16385" {
		t.Errorf("a device of %s sectors is found as %+v (%v)", read(t, device.sysfs, "size"), found, err)
	}
	testenv.Run(t, "qemu-io", "-f", "raw", "-t", "none", "-c", "read -P 1 0 2M", "-c", "write -P 2 4M 512", m.Target)
	testenv.Run(t, "blkdiscard", "-f", "-o", "0", "-l", "1M", m.Target)
	must(t, os.WriteFile(m.Target, []byte("buffered"), 0))
	n.unmount(m)
	device.wantDetached(t)
	if got := [...]string{string(disk.Get(0, 9)), string(disk.Get(mib-1, 2)), string(disk.Get(4*mib+511, 2))}; got != [...]string{"buffered\x00", "\x00\x01", "\x02\x00"} {
		t.Errorf("the volume has %q", got)
	}

	m.ReadOnly = true
	n.mount(m)
	if err := os.WriteFile(m.Target, []byte("refused"), 0); err == nil {
		t.Error("a read-only device took a write")
	}
	n.unmount(m)
}

func TestBlockDeviceOfADeadMounterIsNobodyElses(t *testing.T) {
	n, secret := newNode(t), mountertest.NewDisk(mib)
	secret.Put([]byte("secret"), 0)
	dead, other := n.export("dead", mountertest.NewDisk(mib), mounter.Block), n.export("other", secret, mounter.Block)
	n.mount(dead)
	device := loopAt(t, dead.Target)
	n.kill()
	n.startMounter()
	n.mount(other)
	if data, err := os.ReadFile(dead.Target); err == nil || read(t, device.sysfs, "diskseq") != device.sequence {
		t.Errorf("the dead device gives %d bytes, or has been let go", len(data))
	}
	wantError(t, "checking", n.Check(t.Context(), dead), mounter.ErrNotMounted)
	n.mount(dead)
	device.wantDetached(t)
	n.unmount(dead, other)
}
