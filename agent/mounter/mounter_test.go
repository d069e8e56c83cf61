package mounter_test

import (
	"context"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/internal/testenv/mountertest"
)

var modes = []mounter.Mode{mounter.File, mounter.Filesystem}

func TestCallsAreIdempotent(t *testing.T) {
	n, ctx := newNode(t), t.Context()
	m := n.export("volume", mountertest.NewDisk(mib), mounter.File)
	n.unmount(m)
	wantError(t, "check", n.Check(ctx, m), mounter.ErrNotMounted)
	n.mount(m)
	first := mountertest.Mounts(t, m.Target)[0].ID
	n.mount(m)

	readOnly, elsewhere, other := m, m, n.export("other", mountertest.NewDisk(mib), mounter.File)
	readOnly.ReadOnly, elsewhere.Target, other.Target = true, m.Target+"2", m.Target
	wantError(t, "other options", n.Mount(ctx, readOnly), mounter.ErrConflict)
	wantError(t, "second target", n.Mount(ctx, elsewhere), mounter.ErrConflict)
	wantError(t, "second export", n.Mount(ctx, other), mounter.ErrConflict)
	wantError(t, "unmount from the wrong target", n.Unmount(ctx, elsewhere.Target, m.Export), mounter.ErrConflict)
	must(t, n.Unmount(ctx, m.Target, other.Export))
	must(t, n.Check(ctx, m))
	if mounts := mountertest.Mounts(t, n.KubeletDir); len(mounts) != 1 || mounts[0].ID != first {
		t.Errorf("the first mount was not left alone: %v", mounts)
	}

	must(t, unix.Unmount(m.Target, 0))
	n.mount(m)
	must(t, n.Check(ctx, m))
	n.unmount(m, m)
}

func TestUnmountWaitsForTheLastUser(t *testing.T) {
	n := newNode(t)
	for _, mode := range modes {
		m := n.export("volume", ext4(t, ""), mode)
		n.mount(m)
		user, err := os.Open(m.Target)
		must(t, err)
		ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
		wantError(t, "unmount in use", n.Unmount(ctx, m.Target, m.Export), context.DeadlineExceeded)
		cancel()
		if names, err := user.Readdirnames(0); err != nil || len(names) == 0 {
			t.Errorf("%s: the user lost its volume: %v, %v", mode, names, err)
		}
		must(t, user.Close())
		n.unmount(m)
	}
}

func TestMountsOfADeadMounter(t *testing.T) {
	n := newNode(t)
	var healed, abandoned []mounter.Mount
	for _, mode := range modes {
		healed = append(healed, n.export("healed"+string(mode), ext4(t, "alive"), mode))
		abandoned = append(abandoned, n.export("abandoned"+string(mode), ext4(t, ""), mode))
	}
	all := slices.Concat(abandoned, healed)
	for _, m := range all {
		n.mount(m)
	}
	loops := []loop{loopUnder(t, healed[1].Target), loopUnder(t, abandoned[1].Target)}
	n.kill()
	_, err := os.ReadDir(healed[0].Target)
	wantError(t, "a dead mount", err, unix.ENOTCONN)

	n.startMounter()
	for _, m := range healed {
		wantError(t, "check", n.Check(t.Context(), m), mounter.ErrNotMounted)
		n.mount(m)
	}
	if !strings.Contains(read(t, healed[0].Target, "disk.img"), "alive") || read(t, healed[1].Target, "name") != "alive" {
		t.Error("a healed mount has the wrong content")
	}
	wantOrphans := func(mounts []mounter.Mount) {
		t.Helper()
		got, err := n.Orphans(t.Context())
		if err != nil || len(got) != len(mounts) || slices.ContainsFunc(mounts, func(m mounter.Mount) bool { return !slices.Contains(got, m.Target) }) {
			t.Errorf("the orphans are %q (%v)", got, err)
		}
	}
	fresh := n.export("fresh", ext4(t, ""), mounter.File)
	n.mount(fresh)
	wantOrphans(all) // a container keeps the dead mount of a healed target
	n.unmount(append(all, fresh)...)
	wantOrphans(nil)
	for _, loop := range loops {
		loop.wantDetached(t)
	}
}

func TestKilledWhileTheKernelWaitsForIt(t *testing.T) {
	n, disk := newNode(t), ext4(t, "")
	m := n.export("volume", disk, mounter.Filesystem)
	// The first read is the mounter's own look at the superblock, and the second is the kernel's.
	var reads atomic.Int32
	disk.Before(func(operation string) error {
		if operation == "read" && reads.Add(1) > 1 {
			<-t.Context().Done()
		}
		return nil
	})
	failed := make(chan error, 1)
	go func() { failed <- n.Mount(t.Context(), m) }()
	eventually(t, "the kernel reads", func() bool { return reads.Load() > 1 })
	devices, err := filepath.Glob(filepath.Join(n.StateDir, "*", "loop"))
	must(t, err)
	var device unix.Stat_t
	must(t, unix.Stat(devices[0], &device))
	loop := loopOf(t, unix.Major(device.Rdev), unix.Minor(device.Rdev))

	n.kill()
	wantMessage(t, <-failed, "does not answer")
	n.startMounter()
	n.unmount(m)
	loop.wantDetached(t)
}

func TestStoppingSyncsFileSystems(t *testing.T) {
	n := newNode(t)
	m := n.export("volume", ext4(t, ""), mounter.Filesystem)
	n.mount(m)
	must(t, os.WriteFile(filepath.Join(m.Target, "new"), []byte("cached"), 0o644))
	must(t, n.signal(unix.SIGTERM))
	n.startMounter()
	m.ReadOnly = true // The journal has to be replayed all the same.
	n.mount(m)
	if got := read(t, m.Target, "new"); got != "cached" {
		t.Errorf("read %q", got)
	}
	n.unmount(m)
}

func TestBadRequests(t *testing.T) {
	n, ctx := newNode(t), t.Context()
	good := n.export("volume", mountertest.NewDisk(mib), mounter.File)
	outside, link := filepath.Join(n.root, "kubelet2"), filepath.Join(n.KubeletDir, "link")
	must(t, os.Mkdir(outside, 0o755))
	must(t, os.Symlink(outside, link))
	must(t, os.Symlink(n.nbdSocket(), filepath.Join(n.root, "link.sock")))

	for _, target := range []string{"", "kubelet/a", n.KubeletDir, n.KubeletDir + "/", outside + "/a", n.KubeletDir + "/../kubelet2/a", link + "/a"} {
		m := good
		m.Target = target
		wantError(t, "mount on "+target, n.Mount(ctx, m), mounter.ErrInvalid)
		wantError(t, "unmount of "+target, n.Unmount(ctx, target, m.Export), mounter.ErrInvalid)
	}
	for _, socket := range []string{"", outside + "/nbd.sock", n.root + "/link.sock", n.root + "/..", n.Socket} {
		m := good
		m.Socket = socket
		wantError(t, "socket "+socket, n.Mount(ctx, m), mounter.ErrInvalid)
	}
	for want, change := range map[string]func(*mounter.Mount){
		"cannot name a volume":   func(m *mounter.Mount) { m.Export = "../volume" },
		`no mode "Tape"`:         func(m *mounter.Mount) { m.Mode = "Tape" },
		"opening volume unknown": func(m *mounter.Mount) { m.Export = "unknown" },
		"not a directory":        func(m *mounter.Mount) { m.Target = link },
		"no such file":           func(m *mounter.Mount) { m.Target += "/a" },
	} {
		m := good
		change(&m)
		wantMessage(t, n.Mount(ctx, m), want)
	}
	must(t, os.Remove(link))
	must(t, os.Remove(outside))
	n.wantClean()
}

func TestWhatIsNotOursIsLeftAlone(t *testing.T) {
	n := newNode(t)
	m := n.export("volume", mountertest.NewDisk(mib), mounter.File)
	must(t, os.Mkdir(m.Target, 0o755))
	for _, want := range []string{"not empty", "tmpfs mount that is not Paceline's"} {
		must(t, os.WriteFile(filepath.Join(m.Target, "file"), []byte(want), 0o600))
		wantMessage(t, n.Mount(t.Context(), m), want)
		wantMessage(t, n.Unmount(t.Context(), m.Target, m.Export), want)
		if got := read(t, m.Target, "file"); got != want {
			t.Errorf("the file holds %q", got)
		}
		must(t, unix.Mount("tmpfs", m.Target, "tmpfs", 0, ""))
	}
}

func TestSocket(t *testing.T) {
	n := newNode(t)
	wantMessage(t, mounter.Serve(t.Context(), n.Config), "another mounter")
	if info, err := os.Stat(n.Socket); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the socket is %v (%v)", info, err)
	}
	client := http.Client{Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext:       func(context.Context, string, string) (net.Conn, error) { return net.Dial("unix", n.Socket) },
	}}
	for path, want := range map[string]string{"/v2/mount": "speaks API v1", "/v1/mount": `unknown field "novelty"`} {
		response, err := client.Post("http://mounter"+path, "application/json", strings.NewReader(`{"novelty": 1}`))
		must(t, err)
		message, err := io.ReadAll(response.Body)
		response.Body.Close()
		if err != nil || response.StatusCode != http.StatusNotImplemented || !strings.Contains(string(message), want) {
			t.Errorf("%s: got %s, %s, %v", path, response.Status, message, err)
		}
	}
}
