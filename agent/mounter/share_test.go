package mounter_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/agent/internal/podsocket"
	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/internal/testenv/mountertest"
)

func (n *node) router() *mounter.Router { return mounter.NewRouter(n.Socket) }

// share mounts an export once more, at a target that is named after the pod.
func (n *node) share(m mounter.Mount, pod string, readOnly bool) mounter.Mount {
	n.t.Helper()
	m.Target, m.ReadOnly = filepath.Join(n.KubeletDir, pod+" "+m.Export), readOnly
	if m.Mode == mounter.Socket {
		must(n.t, os.MkdirAll(filepath.Join(n.root, podsocket.Socket{Volume: m.Export, Target: m.Target}.Folder()), 0o755))
	}
	must(n.t, n.router().Share(n.t.Context(), m))
	return m
}

func (n *node) leave(m mounter.Mount, wantInUse bool) {
	n.t.Helper()
	if inUse, err := n.router().Leave(n.t.Context(), m.Target, m.Export); err != nil || inUse != wantInUse {
		n.t.Fatalf("after %s has left, the volume is in use: %t (%v)", m.Target, inUse, err)
	}
	if _, err := os.Lstat(m.Target); !errors.Is(err, os.ErrNotExist) {
		n.t.Errorf("%s is still there (%v)", m.Target, err)
	}
}

// dataPath returns the file through which a pod uses a mount.
func dataPath(m mounter.Mount) string {
	return filepath.Join(m.Target, map[mounter.Mode]string{mounter.File: "disk.img", mounter.Filesystem: "name"}[m.Mode])
}

// put writes a sector through the page cache. Only for a block device does it sync, since a read-only one has another cache.
func put(m mounter.Mount, value byte) error {
	file, err := os.OpenFile(dataPath(m), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	if err = write(file, value)(); err == nil && m.Mode == mounter.Block {
		err = file.Sync()
	}
	return errors.Join(err, file.Close())
}

func wantSector(t *testing.T, m mounter.Mount, value byte) {
	t.Helper()
	flags := os.O_RDONLY
	if m.Mode == mounter.Block && m.ReadOnly {
		flags |= unix.O_DIRECT
	}
	file, err := os.OpenFile(dataPath(m), flags, 0)
	must(t, err)
	defer file.Close()
	got := fill(0, 512)
	if _, err := io.ReadFull(file, got); err != nil || !bytes.Equal(got, fill(value, 512)) {
		t.Errorf("%s has %d instead of %d (%v)", m.Target, got[0], value, err)
	}
}

// wantOneVolume has each mount write in turn, which all must see unless it is read-only and so refused.
func wantOneVolume(t *testing.T, value *byte, mounts []mounter.Mount) {
	t.Helper()
	for _, writer := range mounts {
		if err := put(writer, *value+1); (err != nil) != writer.ReadOnly {
			t.Fatalf("a write to %s gives %v", writer.Target, err)
		} else if err == nil {
			*value++
		}
		for _, reader := range mounts {
			if *value > 0 {
				wantSector(t, reader, *value)
			}
		}
	}
}

func TestPodsShareAVolumeAndLeaveInAnyOrder(t *testing.T) {
	for _, mode := range servedModes {
		t.Run(string(mode), func(t *testing.T) {
			n := newNode(t)
			for i, c := range []struct {
				readOnly [3]bool
				order    [3]int
			}{
				{[3]bool{false, true, false}, [3]int{0, 1, 2}},
				{[3]bool{false, false, true}, [3]int{1, 0, 2}},
				{[3]bool{true, false, false}, [3]int{2, 1, 0}},
				{[3]bool{true, true, false}, [3]int{0, 2, 1}},
			} {
				m := n.export(fmt.Sprint("volume", i), ext4(t, ""), mode)
				var all []mounter.Mount
				var loops []loop
				for pod, readOnly := range c.readOnly {
					all = append(all, n.share(m, fmt.Sprint(pod), readOnly))
					n.share(m, fmt.Sprint(pod), readOnly)
					switch mode {
					case mounter.Block:
						loops = append(loops, loopAt(t, all[pod].Target))
					case mounter.Filesystem:
						loops = append(loops, loopUnder(t, all[pod].Target))
					}
				}
				var value byte
				left := slices.Clone(all)
				for _, pod := range c.order {
					wantOneVolume(t, &value, left)
					if i%2 == 1 {
						n.replace()
					}
					left = slices.DeleteFunc(left, func(m mounter.Mount) bool { return m == all[pod] })
					n.leave(all[pod], len(left) > 0)
				}
				n.wantClean()
				for _, loop := range loops {
					loop.wantDetached(t)
				}
			}
		})
	}
}

func TestSharedVolumeHasOneFileSystemAndOneDevice(t *testing.T) {
	n := newNode(t)
	for _, m := range n.describe("", servedModes...) {
		first := n.share(m, "first", false)
		n.replace()
		second := n.share(m, "second", false)
		var a, b unix.Stat_t
		must(t, errors.Join(unix.Stat(dataPath(first), &a), unix.Stat(dataPath(second), &b)))
		if m.Mode == mounter.Block && a.Rdev != b.Rdev || m.Mode != mounter.Block && (a.Dev != b.Dev || a.Ino != b.Ino) {
			t.Errorf("in mode %s, one pod has %+v and the other %+v", m.Mode, a, b)
		}
		if m.Mode == mounter.File {
			holder, rival := open(t, dataPath(first), 0), open(t, dataPath(second), 0)
			must(t, unix.FcntlFlock(holder.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}))
			wantError(t, "the other pod's lock", unix.FcntlFlock(rival.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}), unix.EAGAIN)
			must(t, errors.Join(holder.Close(), rival.Close()))
		}
		if found, err := n.router().FindAt(t.Context(), second.Target, m.Export); err != nil || found.Target != second.Target {
			t.Errorf("the second target is found as %+v (%v)", found, err)
		}
		_, err := n.router().FindAt(t.Context(), m.Target, m.Export)
		wantError(t, "finding a target that it lacks", err, mounter.ErrNotMounted)

		otherMode := m
		otherMode.Mode = mounter.Socket
		wantError(t, "sharing in another mode", n.router().Share(t.Context(), otherMode), mounter.ErrConflict)
		wantError(t, "a mount that does not share", n.Mount(t.Context(), m), mounter.ErrConflict)
		wantError(t, "unmounting one of two", n.Unmount(t.Context(), first.Target, m.Export), mounter.ErrConflict)
		n.unmount(second)
	}
}

// The kubelet and the container runtime see the mounts through propagation, from another mount namespace.
func TestPropagatedTargetIsReadOnlyBesideAWriter(t *testing.T) {
	n := newNode(t)
	peer := filepath.Join(n.root, "peer")
	must(t, os.Mkdir(peer, 0o755))
	must(t, unix.Mount("tmpfs", n.KubeletDir, "tmpfs", 0, ""))
	must(t, unix.Mount("", n.KubeletDir, "", unix.MS_SHARED, ""))
	must(t, unix.Mount(n.KubeletDir, peer, "", unix.MS_BIND, ""))
	for _, m := range n.describe("", servedModes...) {
		mounts := []mounter.Mount{n.share(m, "before", true), n.share(m, "writer", false), n.share(m, "after", true)}
		seen := slices.Clone(mounts)
		for i := range seen {
			seen[i].Target = filepath.Join(peer, filepath.Base(seen[i].Target))
		}
		wantOneVolume(t, new(byte), seen)
		for i, m := range mounts {
			n.leave(m, i < 2)
		}
	}
}

func TestSharedMountsOfADeadMounter(t *testing.T) {
	n := newNode(t)
	var first, second []mounter.Mount
	for _, m := range n.describe("", mounter.Block, mounter.File, mounter.Filesystem, mounter.Socket) {
		first, second = append(first, n.share(m, "first", false)), append(second, n.share(m, "second", false))
	}
	device := loopAt(t, first[0].Target)
	n.kill()
	n.startMounter()
	if orphans, err := n.Orphans(t.Context()); err != nil || len(orphans) != 6 {
		t.Errorf("the orphans are %q (%v)", orphans, err)
	}
	var third []mounter.Mount
	for _, m := range first {
		n.leave(m, m.Mode == mounter.Socket)
		third = append(third, n.share(m, "third", false))
	}
	if loopAt(t, second[0].Target) != device || put(second[0], 1) == nil {
		t.Error("the dead device was let go while a pod had it")
	}
	for i, m := range second {
		n.leave(m, true)
		if m.Mode != mounter.Socket {
			wantOneVolume(t, new(byte), third[i:i+1])
		}
	}
	device.wantDetached(t)
	n.unmount(third...)
}

// KubeVirt takes a hot-plugged disk from an attachment pod: it binds disk.img into the VM's pod, or makes a device file there
// with the same number. For each further disk it starts a new attachment pod, and then deletes the old one. The new pod has the
// earlier block devices too, but does not mount the earlier files. So those lose their last target under a running VM.
func TestHotPluggedDiskOutlivesItsAttachmentPods(t *testing.T) {
	for _, mode := range []mounter.Mode{mounter.File, mounter.Block} {
		t.Run(string(mode), func(t *testing.T) {
			n, launcher := newNode(t), t.TempDir()
			must(t, unix.Mount("tmpfs", launcher, "tmpfs", 0, ""))
			t.Cleanup(func() { mountertest.Detach(t, launcher) })
			m := n.export("disk", mountertest.NewDisk(mib), mode)
			pod, plugged := n.share(m, "first", false), filepath.Join(launcher, "disk")
			var source unix.Stat_t
			must(t, unix.Stat(dataPath(pod), &source))
			if mode == mounter.Block {
				must(t, unix.Mknod(plugged, source.Mode, int(source.Rdev)))
			} else {
				must(t, os.WriteFile(plugged, nil, 0o600))
				must(t, unix.Mount(dataPath(pod), plugged, "", unix.MS_BIND, ""))
			}
			must(t, os.Chown(plugged, 107, 107))
			vm := open(t, plugged, unix.O_DIRECT)
			attach := func(name string) mounter.Mount {
				next := n.share(m, name, false)
				var now unix.Stat_t
				must(t, unix.Stat(dataPath(next), &now))
				if now.Rdev != source.Rdev || mode == mounter.File && now.Dev != source.Dev {
					t.Errorf("the %s pod has another disk than the VM", name)
				}
				return next
			}

			if mode == mounter.Block {
				next := attach("second")
				n.leave(pod, true)
				pod = next
				wantWorking(t, vm, 1)
			}
			n.leave(pod, true) // for a device, as when its pod is evicted
			wantWorking(t, vm, 2)
			n.replace()
			wantWorking(t, vm, 3)
			wantError(t, "a mount that does not share", n.Mount(t.Context(), m), mounter.ErrConflict)
			pod = attach("third")
			wantSector(t, pod, 3)

			must(t, vm.Close())
			mountertest.Detach(t, launcher)
			wantOneVolume(t, new(byte), []mounter.Mount{pod})
			n.unmount(pod)
		})
	}
}

func TestHeldVolumeIsForgottenOnceItsUserLetsGo(t *testing.T) {
	n := newNode(t)
	m := n.share(n.export("volume", ext4(t, "kept"), mounter.Filesystem), "first", false)
	user, device := open(t, dataPath(m), 0), loopUnder(t, m.Target)
	n.leave(m, true)
	if m = n.share(m, "second", false); loopUnder(t, m.Target) != device {
		t.Error("a file system that is in use was mounted from a second device")
	}
	n.leave(m, true)
	must(t, user.Close())
	eventually(t, "the volume is forgotten", func() bool {
		_, err := n.Find(t.Context(), m.Export)
		return errors.Is(err, mounter.ErrNotMounted)
	})
	device.wantDetached(t)
	n.wantClean()
}

func TestSuccessorOfTheFirstVersionWaitsForSharedVolumes(t *testing.T) {
	n := newNode(t)
	n.mount(n.export("plain", mountertest.NewDisk(mib), mounter.File))
	m := n.export("shared", mountertest.NewDisk(mib), mounter.File)
	first, second := n.share(m, "first", false), n.share(m, "second", false)
	conn, err := net.Dial("unixpacket", filepath.Join(n.root, "mounter.next"))
	must(t, err)
	defer conn.Close()
	_, err = fmt.Fprintf(conn, `{"step": "hello", "versions": [1], "scope": "type fuse.paceline under %s with state in %s"}`, n.KubeletDir, n.StateDir)
	must(t, err)
	hears := func(text string) bool {
		answer := make([]byte, 4096)
		length, err := conn.Read(answer)
		must(t, err)
		return bytes.Contains(answer[:length], []byte(text))
	}
	if !hears("too old for a volume that pods have shared") {
		t.Fatal("the successor is not told to wait")
	}
	n.leave(first, true)
	n.leave(second, false)
	eventually(t, "the hand-over begins", func() bool { return hears(`{"step":"prepare","versions":[1]}`) })
}

// During a migration the VM's other node writes the volume, and this node's QEMU then reads it with O_DIRECT.
func TestDirectReadsOfADeviceShowWritesFromElsewhere(t *testing.T) {
	n, disk := newNode(t), mountertest.NewDisk(mib)
	m := n.share(n.export("volume", disk, mounter.Block), "pod", false)
	vm, probe := open(t, m.Target, unix.O_DIRECT), open(t, m.Target, 0)
	for value := byte(1); value < 20; value++ {
		_, err := io.Copy(io.Discard, io.NewSectionReader(probe, 0, mib)) // as udev does, which fills every cache that there is
		must(t, errors.Join(err, write(vm, 99)()))
		disk.Put(fill(value, mib), 0)
		for _, n := range []int{512, 4096, mib} {
			got := fill(0, n)
			if _, err := vm.ReadAt(got, 0); err != nil || !bytes.Equal(got, fill(value, n)) {
				t.Fatalf("a read of %d bytes does not show write %d (%v)", n, value, err)
			}
		}
	}
	must(t, errors.Join(vm.Close(), probe.Close()))
	n.unmount(m)
}
