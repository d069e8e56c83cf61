package mounter_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/internal/testenv/mountertest"
)

// mountFile mounts an empty disk and returns it with the path of its disk.img.
func mountFile(t *testing.T, size int64) (*node, *mountertest.Disk, string) {
	t.Helper()
	n, disk := newNode(t), mountertest.NewDisk(size)
	m := n.export("volume", disk, mounter.File)
	n.mount(m)
	return n, disk, filepath.Join(m.Target, "disk.img")
}

func open(t *testing.T, path string, flags int) *os.File {
	t.Helper()
	file, err := os.OpenFile(path, os.O_RDWR|flags, 0)
	must(t, err)
	t.Cleanup(func() { file.Close() })
	return file
}

func wantFilled(t *testing.T, disk *mountertest.Disk, value byte, off int64, n int) {
	t.Helper()
	if !bytes.Equal(disk.Get(off, int64(n)), fill(value, n)) {
		t.Errorf("the %d bytes at %d are not all %d", n, off, value)
	}
}

func TestQEMUWithDirectIOAsAnyUser(t *testing.T) {
	testenv.NeedPrograms(t, "qemu-io")
	// An odd number of sectors can be written only if QEMU finds the true sector size.
	_, disk, path := mountFile(t, 16*mib+512)
	for i, aio := range []string{"threads", "native"} {
		value := byte(i + 1)
		args := []string{"--reuid=107", "--regid=107", "--clear-groups", "qemu-io", "-f", "raw", "-t", "none", "-i", aio, "-d", "unmap", path}
		for _, command := range []string{
			"write -P # 512 5M", "aio_write -P # 8M 1M", "aio_write -P # 16M 512", "aio_flush", "write -z 1M 4k", "write -z -u 2M 4k",
			"read -P # 512 512", "read -P # 3M 2M", "read -P # 16M 512", "read -P 0 1M 4k", "read -P 0 0 512",
		} {
			args = append(args, "-c", strings.ReplaceAll(command, "#", fmt.Sprint(value)))
		}
		testenv.Run(t, "setpriv", args...)
		wantFilled(t, disk, value, 512, mib-512)
		wantFilled(t, disk, 0, 2*mib, 4096)
		wantFilled(t, disk, value, 8*mib, mib)
		wantFilled(t, disk, value, 16*mib, 512)
	}
}

func TestFioVerifiesEachWayOfIO(t *testing.T) {
	_, _, path := mountFile(t, 4*mib)
	for _, way := range []string{
		"--ioengine=psync --bsrange=100-70000 --bs_unaligned",
		"--ioengine=mmap --bs=4k",
		"--ioengine=libaio --direct=1 --iodepth=32 --bsrange=512-128k",
	} {
		testenv.Run(t, "fio", append(strings.Fields(way), "--name=job", "--filename="+path, "--allow_file_create=0",
			"--rw=randwrite", "--verify=crc32c", "--verify_state_save=0", "--end_fsync=1")...)
	}
}

func TestPageCacheFollowsDirectWritesAndHoles(t *testing.T) {
	_, disk, path := mountFile(t, mib)
	buffered, direct := open(t, path, 0), open(t, path, unix.O_DIRECT)
	_, err := buffered.WriteAt(fill(1, mib), 0)
	must(t, err)
	_, err = direct.WriteAt(fill(2, 1024), 512)
	must(t, err)
	must(t, unix.Fallocate(int(direct.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 5000, 10000))
	must(t, unix.Fallocate(int(direct.Fd()), unix.FALLOC_FL_ZERO_RANGE, 20001, 3))
	must(t, unix.Fallocate(int(direct.Fd()), 0, 0, mib))

	want := fill(1, mib)
	copy(want[512:], fill(2, 1024))
	clear(want[5000:15000])
	clear(want[20001:20004])
	got, err := os.ReadFile(path)
	if err != nil || !bytes.Equal(got, want) || !bytes.Equal(disk.Get(0, mib), want) {
		t.Errorf("the file or the disk has wrong bytes (%v)", err)
	}
}

// A change behind the mount's back stands for a read that the kernel let overtake a direct write.
func TestOpenDropsThePageCacheOnceThereWasADirectWrite(t *testing.T) {
	n, disk, path := mountFile(t, mib)
	// A locked page is not evicted, but it is invalidated.
	pages, err := unix.Mmap(int(open(t, path, 0).Fd()), 0, 4096, unix.PROT_READ, unix.MAP_SHARED|unix.MAP_LOCKED)
	must(t, err)
	defer unix.Munmap(pages) //nolint:errcheck // it was mapped
	reopened := func(value byte) byte {
		disk.Put([]byte{value}, 0)
		got := make([]byte, 1)
		_, err := open(t, path, 0).Read(got)
		must(t, err)
		return got[0]
	}
	if got := reopened(1); got != 0 {
		t.Errorf("without a direct write the cache was dropped: read %d", got)
	}
	_, err = open(t, path, unix.O_DIRECT).WriteAt(fill(9, 512), mib/2)
	must(t, err)
	if got := reopened(2); got != 2 {
		t.Errorf("after a direct write, read %d", got)
	}
	n.replace()
	if got := reopened(3); got != 3 {
		t.Errorf("after a hand-over, read %d", got)
	}
}

func TestSyncReachesTheDisk(t *testing.T) {
	_, disk, path := mountFile(t, mib)
	var dirty atomic.Bool
	disk.Before(func(operation string) error {
		if operation != "read" {
			dirty.Store(operation == "write")
		}
		return nil
	})
	for _, flags := range []int{0, unix.O_DIRECT, unix.O_SYNC, unix.O_DSYNC | unix.O_DIRECT} {
		file := open(t, path, flags)
		_, err := file.WriteAt(fill(1, 512), 0)
		must(t, err)
		if want := flags&unix.O_DSYNC == 0; dirty.Load() != want {
			t.Errorf("flags %#x: unflushed is %t after a write", flags, !want)
		}
		if must(t, file.Sync()); dirty.Load() {
			t.Errorf("flags %#x: fsync did not flush", flags)
		}
	}
}

func TestSeek(t *testing.T) {
	const block = mountertest.Block
	_, disk, path := mountFile(t, 16*block)
	disk.Put(fill(1, 3*block), 4*block)
	file := open(t, path, 0)
	seek := func(whence int, from, want int64) {
		t.Helper()
		var got int64
		var err error
		eventually(t, "a seek ends within its time limit, after which it takes holes for data", func() bool {
			got, err = file.Seek(from, whence)
			return err != nil || got == want || whence == unix.SEEK_DATA && want >= 0 && got > want || whence == unix.SEEK_HOLE && got < want
		})
		if want < 0 {
			wantError(t, fmt.Sprint("seek from ", from), err, unix.ENXIO)
		} else if err != nil || got != want {
			t.Errorf("seek %d from %d: got %d, %v; want %d", whence, from, got, err, want)
		}
	}
	seek(unix.SEEK_DATA, 0, 4*block)
	seek(unix.SEEK_DATA, 5*block+1, 5*block+1)
	seek(unix.SEEK_DATA, 7*block, -1)
	seek(unix.SEEK_HOLE, 1, 1)
	seek(unix.SEEK_HOLE, 4*block, 7*block)
	seek(unix.SEEK_HOLE, 16*block, -1)
	disk.Put(fill(1, block), 15*block)
	seek(unix.SEEK_HOLE, 15*block, 16*block)
}

func TestSeekThatTakesLongGivesUpAndClaimsNoHole(t *testing.T) {
	const size = 1 << 40 // of which the disk describes one block at a time
	_, _, path := mountFile(t, size)
	if data, err := open(t, path, 0).Seek(0, unix.SEEK_DATA); err != nil || data >= size {
		t.Errorf("SEEK_DATA gives %d, %v", data, err)
	}
}

func TestModificationTimeFollowsChanges(t *testing.T) {
	_, _, path := mountFile(t, mib)
	buffered, direct, past := open(t, path, 0), open(t, path, unix.O_DIRECT), time.Unix(1e9, 0)
	for name, test := range map[string]struct {
		do    func()
		moves bool
	}{
		"a read":         {func() { _, _ = direct.ReadAt(make([]byte, 512), 0) }, false},
		"a write":        {func() { _, _ = buffered.WriteAt(fill(1, 7), 0) }, true},
		"a direct write": {func() { _, _ = direct.WriteAt(fill(1, 512), 0) }, true},
		"a native write": {func() {
			testenv.Run(t, "qemu-io", "-f", "raw", "-t", "none", "-i", "native", "-c", "write 0 512", path)
		}, true},
		"a hole": {func() {
			_ = unix.Fallocate(int(direct.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, 512)
		}, true},
	} {
		must(t, os.Chtimes(path, past, past))
		test.do()
		if info, err := os.Stat(path); err != nil || info.ModTime().After(past) != test.moves {
			t.Errorf("after %s, stat gives %+v, %v", name, info, err)
		}
	}
}

func TestShapeIsFixed(t *testing.T) {
	_, disk, path := mountFile(t, mib)
	disk.Put(fill(1, mib), 0)
	file, folder := open(t, path, 0), filepath.Dir(path)
	must(t, file.Truncate(mib))
	must(t, file.Chown(107, 107))
	wantError(t, "shrink", file.Truncate(512), unix.EPERM)
	wantError(t, "grow", file.Truncate(2*mib), unix.EPERM)
	wantError(t, "open with O_TRUNC", os.WriteFile(path, nil, 0), unix.EPERM)
	wantError(t, "allocate past the end", unix.Fallocate(int(file.Fd()), 0, 0, mib+1), unix.ENOSPC)
	wantError(t, "remove", os.Remove(path), unix.EPERM)
	wantError(t, "rename", os.Rename(path, path+"2"), unix.EPERM)
	wantError(t, "create", os.WriteFile(path+"2", nil, 0), unix.EPERM)
	wantError(t, "mkdir", os.Mkdir(path+"2", 0), unix.EPERM)
	for _, flags := range []int{0, unix.O_DIRECT} {
		_, err := open(t, path, flags).WriteAt(fill(2, 512), mib)
		wantError(t, "write past the end", err, unix.ENOSPC)
	}
	wantFilled(t, disk, 1, 0, mib)

	var stat unix.Stat_t
	must(t, unix.Stat(path, &stat))
	if stat.Size != mib || stat.Blocks != mib/512 || stat.Mode != unix.S_IFREG|0o666 || stat.Uid != 107 {
		t.Errorf("stat: %+v", stat)
	}
	var statfs unix.Statfs_t
	must(t, unix.Statfs(folder, &statfs))
	if statfs.Blocks*uint64(statfs.Bsize) != mib || statfs.Bavail != 0 {
		t.Errorf("statfs: %+v", statfs)
	}
	if entries, err := os.ReadDir(folder); err != nil || len(entries) != 1 || entries[0].Name() != "disk.img" {
		t.Errorf("the folder holds %v (%v)", entries, err)
	}
}

func TestReadOnlyFile(t *testing.T) {
	n := newNode(t)
	m := n.export("volume", mountertest.NewDisk(mib), mounter.File)
	m.ReadOnly = true
	n.mount(m)
	path := filepath.Join(m.Target, "disk.img")
	_, err := os.OpenFile(path, os.O_RDWR, 0)
	wantError(t, "open for writing", err, unix.EROFS)
	testenv.Run(t, "qemu-io", "-r", "-f", "raw", "-t", "none", "-c", "read -P 0 0 1M", path)
	n.unmount(m)
}

func TestQEMUSeesLocks(t *testing.T) {
	testenv.NeedPrograms(t, "qemu-io")
	_, _, path := mountFile(t, mib)
	// QEMU holds byte 201 of an image that it does not share for writing.
	must(t, unix.FcntlFlock(open(t, path, 0).Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_RDLCK, Start: 201, Len: 1}))
	output, err := exec.Command("qemu-io", "-f", "raw", "-c", "write 0 512", path).CombinedOutput()
	if err == nil || !strings.Contains(string(output), `"write" lock`) {
		t.Errorf("QEMU opened a locked image: %v, %s", err, output)
	}
}

func TestErrorsReachTheCaller(t *testing.T) {
	_, disk, path := mountFile(t, mib)
	file := open(t, path, unix.O_DIRECT)
	disk.Before(func(operation string) error {
		if operation == "write" {
			return unix.ENOSPC
		}
		return errors.New("broken")
	})
	_, err := file.WriteAt(fill(1, 512), 0)
	wantError(t, "write", err, unix.ENOSPC)
	_, err = file.ReadAt(make([]byte, 512), 0)
	wantError(t, "read", err, unix.EIO)
	wantError(t, "fsync", file.Sync(), unix.EIO)
	disk.Before(func(string) error { return nil })
}

func TestRequestsOverlap(t *testing.T) {
	const readers = 32
	_, disk, path := mountFile(t, mib)
	file := open(t, path, unix.O_DIRECT)
	var arrived atomic.Int32
	proceed := make(chan struct{})
	disk.Before(func(string) error {
		arrived.Add(1)
		<-proceed
		return nil
	})
	var group errgroup.Group
	for i := range int64(readers) {
		group.Go(func() error {
			_, err := file.ReadAt(make([]byte, 512), i*512)
			return err
		})
	}
	defer func() {
		close(proceed)
		must(t, group.Wait())
	}()
	eventually(t, "all reads are at the disk together", func() bool { return arrived.Load() == readers })
}

func TestSignalsDoNotFailIO(t *testing.T) {
	_, disk, path := mountFile(t, mib)
	fd := int(open(t, path, unix.O_DIRECT).Fd())
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	thread := unix.Gettid()
	disk.Before(func(string) error {
		err := unix.Tgkill(os.Getpid(), thread, unix.SIGURG)
		time.Sleep(5 * time.Millisecond) // for the interrupt to reach the mounter before the answer does
		return err
	})
	// Package os would hide EINTR by trying again.
	for value := range byte(10) {
		got := make([]byte, 512)
		_, writeErr := unix.Pwrite(fd, fill(value, 512), 0)
		_, readErr := unix.Pread(fd, got, 0)
		if err := errors.Join(writeErr, readErr, unix.Fsync(fd)); err != nil || !bytes.Equal(got, fill(value, 512)) {
			t.Fatalf("round %d: read %d, %v", value, got[0], err)
		}
	}
	disk.Before(func(string) error { return nil })
}

func TestAgentRestartsUnderLoad(t *testing.T) {
	const writers, length = 8, 64 << 10
	n, _, path := mountFile(t, writers*length)
	file := open(t, path, unix.O_DIRECT)
	var rounds atomic.Int64
	var stop atomic.Bool
	var running sync.WaitGroup
	defer running.Wait()
	defer stop.Store(true)
	for writer := range int64(writers) {
		running.Go(func() {
			got := make([]byte, length)
			for value := byte(1); !stop.Load(); value++ {
				_, writeErr := file.WriteAt(fill(value, length), writer*length)
				_, readErr := file.ReadAt(got, writer*length)
				if err := errors.Join(writeErr, readErr, file.Sync()); err != nil || !bytes.Equal(got, fill(value, length)) {
					t.Errorf("writer %d wrote %d and read %d: %v", writer, value, got[0], err)
					return
				}
				rounds.Add(1)
			}
		})
	}
	for range 5 {
		n.stopNBD()
		n.startNBD()
		goal := rounds.Load() + 5*writers
		eventually(t, "I/O goes on", func() bool { return rounds.Load() >= goal || t.Failed() })
	}
}

// refusing has its volumes and can open none, like an agent that found their files damaged.
type refusing struct{ nbd.Exports }

func (refusing) Export(string) (nbd.Device, error) { return nil, errors.New("damaged") }

func TestVolumeThatTheNextAgentRefusesFailsItsReadersAndCanBeUnmounted(t *testing.T) {
	n := newNode(t)
	m := n.export("volume", mountertest.NewDisk(mib), mounter.File)
	n.mount(m)
	n.stopNBD()
	listener, err := net.Listen("unix", n.nbdSocket())
	must(t, err)
	n.stopNBD = mountertest.Start(t, func(ctx context.Context) error {
		return nbd.Serve(ctx, listener, refusing{&n.exports}, slog.New(slog.DiscardHandler))
	})
	failed := make(chan error, 1)
	go func() {
		_, err := os.ReadFile(filepath.Join(m.Target, "disk.img"))
		failed <- err
	}()
	eventually(t, "the read ends", func() bool { return len(failed) > 0 })
	wantError(t, "the read", <-failed, unix.EIO)
	n.unmount(m)
}
