package mounter_test

import (
	"bytes"
	"context"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/agent/internal/podsocket"
	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/internal/testenv/mountertest"
)

// succeed waits until a successor has the mounts, and ends its predecessor.
func (n *node) succeed(successor *process) {
	n.t.Helper()
	successor.await(serving)
	n.process.await(handedOver)
	must(n.t, n.signal(unix.SIGTERM))
	n.process = successor
}

func (n *node) replace() { n.t.Helper(); n.succeed(n.start()) }

// hold makes a disk's operations of one kind wait until release is called. arrived returns once one is waiting.
func hold(t *testing.T, disk *mountertest.Disk, kind string) (arrived, release func()) {
	var waiting atomic.Bool
	released, release := context.WithCancel(t.Context())
	disk.Before(func(operation string) error {
		if operation == kind {
			waiting.Store(true)
			<-released.Done()
		}
		return nil
	})
	return func() { eventually(t, "a "+kind+" is at the disk", waiting.Load) }, release
}

func inBackground(call func() error) (wait func() error) {
	result := make(chan error, 1)
	go func() { result <- call() }()
	return sync.OnceValue(func() error { return <-result })
}

func write(file *os.File, value byte) func() error {
	return func() error {
		_, err := file.WriteAt(fill(value, 512), 0)
		return err
	}
}

// wantWorking writes through a direct file and reads that back.
func wantWorking(t *testing.T, file *os.File, value byte) {
	t.Helper()
	must(t, write(file, value)())
	got := fill(0, 512)
	if _, err := file.ReadAt(got, 0); err != nil || !bytes.Equal(got, fill(value, 512)) {
		t.Errorf("wrote %d and read %d: %v", value, got[0], err)
	}
}

func TestSuccessorKnowsAllThatItsPredecessorDid(t *testing.T) {
	n, ctx := newNode(t), t.Context()
	orphan := n.export("orphan", mountertest.NewDisk(mib), mounter.File)
	n.mount(orphan)
	n.kill()
	n.startMounter()
	var mounts []mounter.Mount
	for _, mode := range []mounter.Mode{mounter.File, mounter.Block, mounter.Filesystem, mounter.Socket} {
		m := n.export(strings.ToLower(string(mode)), ext4(t, "content"), mode)
		must(t, os.MkdirAll(filepath.Join(n.root, podsocket.Socket{Volume: m.Export}.Folder()), 0o755))
		n.mount(m)
		mounts = append(mounts, m)
	}
	gone := n.export("gone", mountertest.NewDisk(mib), mounter.File)
	n.mount(gone)
	must(t, unix.Unmount(gone.Target, 0))

	path := filepath.Join(mounts[0].Target, "disk.img")
	file, block := open(t, path, unix.O_DIRECT), open(t, mounts[1].Target, 0)
	attributes := func() (all [2]unix.Statx_t) {
		for i, path := range []string{path, mounts[0].Target} {
			must(t, unix.Statx(unix.AT_FDCWD, path, unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS, &all[i]))
		}
		return all
	}
	must(t, file.Chown(107, 108))
	must(t, file.Chmod(0o640))
	must(t, os.Chmod(mounts[0].Target, 0o710))
	must(t, unix.UtimesNano(path, []unix.Timespec{{Sec: 1}, {Sec: 1 << 40, Nsec: 7}}))
	before := attributes()

	n.replace()
	n.replace()
	if after := attributes(); after != before {
		t.Errorf("the attributes were\n%+v and are\n%+v", before, after)
	}
	wantWorking(t, file, 1)
	must(t, write(block, 2)())
	must(t, block.Sync())
	if got := read(t, mounts[2].Target, "name"); got != "content" {
		t.Errorf("the file system holds %q", got)
	}
	for _, m := range mounts {
		must(t, n.Check(ctx, m))
		if found, err := n.Find(ctx, m.Export); err != nil || found.Target != m.Target {
			t.Errorf("%s is found at %q (%v)", m.Export, found.Target, err)
		}
		m.Target += "2"
		wantError(t, "a second mount", n.Mount(ctx, m), mounter.ErrConflict)
	}
	wantError(t, "checking a mount that had ended", n.Check(ctx, gone), mounter.ErrNotMounted)
	if orphans, err := n.Orphans(ctx); err != nil || !slices.Equal(orphans, []string{orphan.Target}) {
		t.Errorf("the orphans are %q (%v)", orphans, err)
	}
	must(t, file.Close())
	must(t, block.Close())
	n.unmount(append(mounts, orphan, gone)...)
}

func TestStuckVolumeDelaysTheHandOverAndPausesNoOther(t *testing.T) {
	n, disk, path := mountFile(t, mib)
	other := n.export("other", mountertest.NewDisk(mib), mounter.File)
	n.mount(other)
	file, otherFile := open(t, path, unix.O_DIRECT), open(t, filepath.Join(other.Target, "disk.img"), unix.O_DIRECT)
	arrived, release := hold(t, disk, "write")
	written := inBackground(write(file, 1))
	arrived()

	successor := n.start()
	successor.await(notYet)
	wantWorking(t, otherFile, 2)
	if successor.logged("step=prepare") {
		t.Error("the mounts were paused for a volume that was stuck already")
	}
	release()
	must(t, written())
	n.succeed(successor)
	wantWorking(t, file, 3)
}

func TestVolumeThatSticksDuringTheHandOverIsServedAgain(t *testing.T) {
	n, disk, path := mountFile(t, mib)
	file := open(t, path, unix.O_DIRECT)
	successor := n.start(freezeVariable + "=step=prepare")
	successor.await("step=prepare")
	arrived, release := hold(t, disk, "write")
	written := inBackground(write(file, 1))
	arrived()
	eventually(t, "the hand-over is put off", func() bool {
		must(t, successor.cmd.Process.Signal(unix.SIGCONT))
		return successor.logged(notYet) || successor.logged(serving)
	})
	if successor.logged(serving) {
		t.Fatal("the successor took over while a write was under way")
	}
	_, err := file.ReadAt(make([]byte, 512), 4096)
	must(t, err)
	release()
	must(t, written())
	n.succeed(successor)
	wantFilled(t, disk, 1, 0, 512)
	wantWorking(t, file, 2)
}

func TestHandOverWhileTheAgentIsAway(t *testing.T) {
	n, disk, path := mountFile(t, mib)
	file := open(t, path, unix.O_DIRECT)
	n.stopNBD()
	n.replace() // an idle mount needs no agent

	written := inBackground(write(file, 1))
	var successor *process
	eventually(t, "the write holds a hand-over up", func() bool {
		if successor == nil {
			successor = n.start()
		} else if successor.logged(serving) { // it came before the write
			n.succeed(successor)
			successor = nil
		}
		return successor != nil && successor.logged(notYet)
	})
	n.startNBD()
	must(t, written())
	n.succeed(successor)
	wantFilled(t, disk, 1, 0, 512)
}

func TestFailedVolumeStaysFailed(t *testing.T) {
	n, _, path := mountFile(t, mib)
	file := open(t, path, unix.O_DIRECT)
	n.stopNBD()
	n.exports.Remove("volume")
	n.startNBD()
	wantError(t, "writing to a deleted volume", write(file, 1)(), unix.EIO)
	n.exports.Add("volume", mountertest.NewDisk(mib))
	n.replace()
	wantError(t, "writing to its namesake", write(file, 1)(), unix.EIO)
}

func TestHandOverWaitsForACallAndDropsNone(t *testing.T) {
	n, disk := newNode(t), ext4(t, "content")
	m := n.export("volume", disk, mounter.Filesystem)
	arrived, release := hold(t, disk, "read")
	mounted := inBackground(func() error { return n.Mount(t.Context(), m) })
	arrived()
	successor := n.start()
	successor.await("a call is still under way")
	release()
	must(t, mounted())

	var enough atomic.Bool
	brief := n.export("brief", mountertest.NewDisk(mib), mounter.File)
	called := inBackground(func() (err error) {
		for err == nil && !enough.Load() {
			if err = n.Mount(t.Context(), brief); err == nil {
				err = n.Unmount(t.Context(), brief.Target, brief.Export)
			}
		}
		return err
	})
	n.succeed(successor)
	for range 5 {
		n.replace()
	}
	enough.Store(true)
	must(t, called())
	if got := read(t, m.Target, "name"); got != "content" {
		t.Errorf("the file system holds %q", got)
	}
	n.unmount(m)
}

func TestSuccessorThatSleepsThroughAnOfferCannotTakeIt(t *testing.T) {
	n, _, path := mountFile(t, mib)
	file := open(t, path, unix.O_DIRECT)
	successor := n.start(freezeVariable + "=Holding every mount")
	successor.await("Holding every mount")
	wantWorking(t, file, 1) // once the offer is withdrawn
	eventually(t, "the successor learns of that", func() bool {
		must(t, successor.cmd.Process.Signal(unix.SIGCONT))
		return successor.logged("broken off")
	})
	n.succeed(successor)
	wantWorking(t, file, 2)
}

func TestMounterThatIsToldToStopHandsOverFirst(t *testing.T) {
	n, disk, path := mountFile(t, mib)
	file := open(t, path, unix.O_DIRECT)
	arrived, release := hold(t, disk, "write")
	written := inBackground(write(file, 1))
	arrived()
	successor := n.start(waitVariable + "=1m")
	successor.await(notYet)
	stop := func() (wait func() error) {
		must(t, n.process.cmd.Process.Signal(unix.SIGTERM))
		time.Sleep(300 * time.Millisecond) // a mounter that did not wait would be gone, or about to go
		return n.process.wait
	}
	stopped := stop()
	release()
	must(t, written())
	must(t, stopped())
	n.process = successor
	wantWorking(t, file, 2)

	stopped = stop()
	n.process = n.start()
	must(t, stopped())
	wantWorking(t, file, 3)
}

func TestWaitingSuccessorOutlivesItsPredecessor(t *testing.T) {
	n, disk, path := mountFile(t, mib)
	arrived, release := hold(t, disk, "write")
	written := inBackground(write(open(t, path, unix.O_DIRECT), 1))
	defer release()
	arrived()
	successor := n.start()
	successor.await(notYet)
	n.kill()
	wantError(t, "the write", written(), unix.ECONNABORTED)
	n.process = successor
	successor.await(serving)
	if orphans, err := n.Orphans(t.Context()); err != nil || len(orphans) != 1 {
		t.Errorf("the orphans are %q (%v)", orphans, err)
	}
}

func TestUnfitSuccessorsAreRefused(t *testing.T) {
	n, _, path := mountFile(t, mib)
	other := n.Config
	other.TakeOver, other.KubeletDir = true, n.root
	wantMessage(t, mounter.Serve(t.Context(), other), "refuses to hand over")

	conn, err := net.Dial("unixpacket", filepath.Join(n.root, "mounter.next"))
	must(t, err)
	defer conn.Close()
	_, err = conn.Write([]byte(`{"step": "hello", "versions": [99]}`))
	must(t, err)
	answer := make([]byte, 4096)
	if length, err := conn.Read(answer); err != nil || !bytes.Contains(answer, []byte("hands over in version 1")) {
		t.Errorf("a successor of another version is told %q (%v)", answer[:length], err)
	}
	wantWorking(t, open(t, path, unix.O_DIRECT), 1)
}

func TestMountersOfDifferentNamesLeaveEachOtherAlone(t *testing.T) {
	n, ctx := newNode(t), t.Context()
	mountAll := func(client *mounter.Client, prefix string) (mounts []mounter.Mount) {
		for _, mode := range []mounter.Mode{mounter.File, mounter.Block, mounter.Filesystem} {
			mounts = append(mounts, n.export(prefix+string(mode), ext4(t, ""), mode))
			must(t, client.Mount(ctx, mounts[len(mounts)-1]))
		}
		return mounts
	}
	wantLeftAlone := func(client *mounter.Client, mounts []mounter.Mount) {
		t.Helper()
		if orphans, err := client.Orphans(ctx); err != nil || len(orphans) > 0 {
			t.Errorf("the orphans are %q (%v)", orphans, err)
		}
		for _, m := range mounts {
			wantMessage(t, client.Mount(ctx, m), "a mounter of another name")
			wantMessage(t, client.Unmount(ctx, m.Target, m.Export), "a mounter of another name")
		}
	}
	first := mountAll(n.Client, "first")
	n.start(nameVariable + "=b").await(serving)
	named := mounter.NewClient(configOf(n.root, "b").Socket)
	wantLeftAlone(named, first)
	second := mountAll(named, "second")
	for _, m := range first {
		must(t, n.Check(ctx, m))
		must(t, n.Unmount(ctx, m.Target, m.Export))
	}
	n.kill()
	n.startMounter()
	wantLeftAlone(n.Client, second)
	for _, m := range second {
		must(t, named.Unmount(ctx, m.Target, m.Export))
	}
	n.wantClean()
}
