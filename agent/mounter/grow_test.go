package mounter_test

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/internal/testenv/mountertest"
)

func sizeOf(t *testing.T, file *os.File) int64 {
	t.Helper()
	size, err := file.Seek(0, io.SeekEnd)
	must(t, err)
	return size
}

func TestDiskGrowsUnderItsUsers(t *testing.T) {
	for _, mode := range []mounter.Mode{mounter.File, mounter.Block} {
		t.Run(string(mode), func(t *testing.T) {
			n, disk := newNode(t), mountertest.NewDisk(mib+512)
			m := n.export("volume", disk, mode)
			wantError(t, "growing what is not mounted", n.router().Grow(t.Context(), m.Export, 0), mounter.ErrNotMounted)
			writer, reader := n.share(m, "writer", false), n.share(m, "reader", true)
			wantMessage(t, n.router().Grow(t.Context(), m.Export, 2*mib), "the agent serves 1049088 bytes")
			direct := open(t, dataPath(writer), unix.O_DIRECT)
			buffered, err := os.Open(dataPath(reader))
			must(t, err)
			defer buffered.Close()
			_, err = io.Copy(io.Discard, buffered)
			must(t, err)

			ctx, stop := context.WithCancel(t.Context())
			defer stop()
			var guests errgroup.Group // their writes overtake the kernel's questions about the size
			for i := range int64(4) {
				guests.Go(func() (err error) {
					for err == nil && ctx.Err() == nil {
						_, err = direct.WriteAt(fill(1, 512), i*4096)
					}
					return err
				})
			}
			for i, after := range []func(){func() {}, n.replace, func() { n.stopNBD(); n.startNBD() }} {
				size := disk.Size() + mib + 512
				disk.Resize(size)
				must(t, n.router().Grow(t.Context(), m.Export, size))
				after()
				if a, b := sizeOf(t, direct), sizeOf(t, buffered); a != size || b != size {
					t.Fatalf("the pods have %d and %d bytes instead of %d", a, b, size)
				}
				value, got := byte(i+2), make([]byte, 1)
				_, err := direct.WriteAt(fill(value, 512), size-512)
				must(t, err)
				wantFilled(t, disk, value, size-512, 512)
				if _, err := buffered.ReadAt(got, size-1); err != nil || got[0] != value {
					t.Errorf("the last byte is %d (%v)", got[0], err)
				}
				_, err = direct.WriteAt(fill(value, 512), size)
				wantError(t, "a write beyond the end", err, unix.ENOSPC)
			}

			// The agent is killed after it has grown the volume, and before it has told the mounter.
			n.stopNBD()
			disk.Resize(8 * mib)
			n.startNBD()
			n.replace()
			must(t, n.router().Grow(t.Context(), m.Export, 8*mib))
			if got := sizeOf(t, direct); got != 8*mib {
				t.Errorf("the pod has %d bytes", got)
			}
			stop()
			must(t, errors.Join(guests.Wait(), direct.Close(), buffered.Close()))
			n.leave(writer, true)
			n.unmount(reader)
		})
	}
}

// KubeVirt has QEMU truncate a grown disk.img to 94.5% of the claim, which after a small step is less than the guest has.
func TestGrownFileAcceptsKubeVirtsResize(t *testing.T) {
	const before, after, asked = 100 * mib, 102 * mib, 96 * mib
	n, disk := newNode(t), mountertest.NewDisk(before)
	m := n.export("volume", disk, mounter.File)
	n.mount(m)
	file := open(t, dataPath(m), unix.O_DIRECT)
	_, err := file.WriteAt(fill(7, 512), before-512)
	must(t, err)
	wantError(t, "truncating before any growth", file.Truncate(asked), unix.EPERM)

	disk.Resize(after)
	must(t, n.router().Grow(t.Context(), m.Export, after))
	must(t, file.Truncate(asked))
	if got := sizeOf(t, file); got != after {
		t.Errorf("the file has %d bytes instead of %d", got, after)
	}
	wantFilled(t, disk, 7, before-512, 512)
	wantError(t, "emptying", file.Truncate(0), unix.EPERM)
	wantError(t, "growing further", file.Truncate(after+mib), unix.EPERM)
	must(t, file.Close())
	n.unmount(m)
}

func capacityOf(t *testing.T, target string) int64 {
	t.Helper()
	var stat unix.Statfs_t
	must(t, unix.Statfs(target, &stat))
	return int64(stat.Blocks) * stat.Bsize
}

func TestFileSystemGrowsInUse(t *testing.T) {
	// Container runtimes and some virtual machines withhold this even from root. `make test-kernel` has it.
	mayGrowExt4, _ := unix.PrctlRetInt(unix.PR_CAPBSET_READ, unix.CAP_SYS_RESOURCE, 0, 0, 0)
	for mkfs, size := range map[string]int64{"mkfs.ext4": 8 * mib, "mkfs.xfs": 300 * mib} {
		t.Run(mkfs, func(t *testing.T) {
			n, disk := newNode(t), mountertest.Format(t, size, mkfs, "-q")
			m := n.export("volume", disk, mounter.Filesystem)
			reader, writer := n.share(m, "reader", true), n.share(m, "writer", false)
			must(t, os.WriteFile(dataPath(writer), []byte("kept"), 0o644))
			before := capacityOf(t, reader.Target)
			disk.Resize(size + 64*mib)
			for range 2 {
				err := n.router().Grow(t.Context(), m.Export, disk.Size())
				if mkfs == "mkfs.ext4" && mayGrowExt4 != 1 {
					wantError(t, "growing without the capability", err, mounter.ErrInvalid)
					wantMessage(t, err, "refuses to grow the ext4 file system")
				} else if got := capacityOf(t, reader.Target); err != nil || got < before+48*mib {
					t.Errorf("the file system went from %d to %d bytes (%v)", before, got, err)
				}
			}
			n.leave(reader, true)
			n.unmount(writer)
			n.mount(m)
			if got := read(t, dataPath(m)); got != "kept" {
				t.Errorf("the file holds %q", got)
			}
			n.unmount(m)
		})
	}
}

func TestPartitionKeepsItsSize(t *testing.T) {
	n, disk := newNode(t), mountertest.NewDisk(9*mib)
	disk.Put(ext4(t, "").Get(0, 8*mib), mib)
	disk.Put([]byte{4: 0x83, 9: 0x08, 13: 0x40, 64: 0x55, 65: 0xaa}, 446) // 16384 sectors from sector 2048
	m := n.export("volume", disk, mounter.Filesystem)
	n.mount(m)
	before := capacityOf(t, m.Target)
	disk.Resize(64 * mib)
	must(t, n.router().Grow(t.Context(), m.Export, disk.Size()))
	if sectors := read(t, loopUnder(t, m.Target).sysfs, "size"); sectors != "16384" || capacityOf(t, m.Target) != before {
		t.Errorf("the partition's device has %s sectors", sectors)
	}
	n.unmount(m)
}

func TestForegroundMountNoticesGrowth(t *testing.T) {
	testenv.NeedRoot(t, "/dev/fuse")
	root, disk, ready := testenv.SocketDir(t), mountertest.NewDisk(mib), make(chan struct{})
	config := mounter.FileConfig{
		Folder: filepath.Join(root, "mount"), Socket: filepath.Join(root, "nbd.sock"), Export: "volume",
		Lock: filepath.Join(root, "lock"), Handover: filepath.Join(root, "next"), Log: configOf(root, "").Log,
	}
	var exports mountertest.Exports
	exports.Add(config.Export, disk)
	t.Cleanup(exports.Serve(t, config.Socket))
	t.Cleanup(mountertest.Start(t, func(ctx context.Context) error { return mounter.ServeFile(ctx, config, func() { close(ready) }) }))
	<-ready
	file := open(t, filepath.Join(config.Folder, "disk.img"), 0)
	disk.Resize(2 * mib)
	eventually(t, "the file has grown", func() bool { return sizeOf(t, file) == 2*mib })
	_, err := file.WriteAt(fill(1, 512), 2*mib-512)
	must(t, err)
	wantFilled(t, disk, 1, 2*mib-512, 512)
}
