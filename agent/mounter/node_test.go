package mounter_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/internal/testenv/mountertest"
)

const (
	mib = 1 << 20
	// rootVariable makes the test binary a mounter, so that tests can kill it.
	rootVariable = "PACELINE_TEST_MOUNTER_ROOT"
	// nameVariable names that mounter, waitVariable has it wait for a successor, and freezeVariable has it stop itself at
	// the first line of its log that contains the value.
	nameVariable   = "PACELINE_TEST_MOUNTER_NAME"
	waitVariable   = "PACELINE_TEST_MOUNTER_WAIT"
	freezeVariable = "PACELINE_TEST_MOUNTER_FREEZE"
)

var must = mountertest.Must

func TestMain(m *testing.M) {
	root := os.Getenv(rootVariable)
	if root == "" {
		os.Exit(m.Run())
	}
	ctx, stop := signal.NotifyContext(context.Background(), unix.SIGTERM)
	config := configOf(root, os.Getenv(nameVariable))
	config.TakeOver = true
	config.SuccessorWait, _ = time.ParseDuration(os.Getenv(waitVariable)) // 0 if it is unset
	config.Log = slog.New(slog.NewTextHandler(&freezingLog{os.Getenv(freezeVariable)}, &slog.HandlerOptions{Level: slog.LevelDebug}))
	err := mounter.Serve(ctx, config)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func configOf(root, name string) mounter.Config {
	return mounter.Config{
		Name:       name,
		Socket:     filepath.Join(root, "mounter"+name+".sock"),
		StateDir:   filepath.Join(root, "mounts"+name),
		KubeletDir: filepath.Join(root, "kubelet"),
		Log:        slog.New(slog.NewTextHandler(os.Stderr, nil)),
	}
}

// node is a mounter in a process of its own, and an NBD server.
type node struct {
	*mounter.Client
	mounter.Config
	t       *testing.T
	root    string
	exports mountertest.Exports
	stopNBD func()
	process *process // that owns the mounts
	started []*process
}

func newNode(t *testing.T) *node {
	t.Helper()
	testenv.NeedRoot(t, "/dev/fuse", "/dev/loop-control")
	root := testenv.SocketDir(t)
	must(t, os.Chmod(root, 0o755))
	n := &node{t: t, root: root, Config: configOf(root, "")}
	n.Client = mounter.NewClient(n.Socket)
	must(t, os.Mkdir(n.KubeletDir, 0o755))
	// Like /run, the state folder forbids device files.
	must(t, os.Mkdir(n.StateDir, 0o700))
	must(t, unix.Mount("tmpfs", n.StateDir, "tmpfs", unix.MS_NODEV, ""))
	n.startNBD()
	t.Cleanup(func() {
		for _, p := range n.started {
			if p != n.process {
				_ = p.end(unix.SIGKILL) // most have ended
			}
		}
		if n.process != nil {
			if err := n.signal(unix.SIGTERM); err != nil {
				t.Errorf("the mounter ended with %v", err)
			}
		}
		mountertest.Detach(t, root)
		n.stopNBD()
	})
	n.startMounter()
	return n
}

func (n *node) nbdSocket() string { return filepath.Join(n.root, "nbd.sock") }

func (n *node) startNBD() { n.stopNBD = n.exports.Serve(n.t, n.nbdSocket()) }

func (n *node) startMounter() {
	n.process = n.start()
	n.process.await(serving)
}

// signal signals the mounter and waits for its end.
func (n *node) signal(signal os.Signal) error {
	process := n.process
	n.process = nil
	return process.end(signal)
}

func (n *node) kill() {
	if err := n.signal(unix.SIGKILL); err == nil {
		n.t.Fatal("the mounter had ended before it was killed")
	}
}

// export exports a disk and describes a mount of it, whose path has characters that mount tables escape.
func (n *node) export(name string, disk *mountertest.Disk, mode mounter.Mode) mounter.Mount {
	n.exports.Add(name, disk)
	return mounter.Mount{Target: filepath.Join(n.KubeletDir, name+" x,y"), Socket: n.nbdSocket(), Export: name, Mode: mode}
}

func (n *node) mount(m mounter.Mount) {
	n.t.Helper()
	must(n.t, n.Mount(n.t.Context(), m))
}

// unmount unmounts all that the test has mounted, and checks that nothing is left.
func (n *node) unmount(mounts ...mounter.Mount) {
	n.t.Helper()
	for _, m := range mounts {
		must(n.t, n.Unmount(n.t.Context(), m.Target, m.Export))
	}
	n.wantClean()
}

func (n *node) wantClean() {
	n.t.Helper()
	for _, folder := range []string{n.KubeletDir, n.StateDir} {
		if entries, err := os.ReadDir(folder); err != nil || len(entries) > 0 {
			n.t.Errorf("%s holds %v (%v)", folder, entries, err)
		}
	}
	for _, mount := range mountertest.Mounts(n.t, n.root) {
		if mount.Mountpoint != n.StateDir {
			n.t.Errorf("%s is still mounted", mount.Mountpoint)
		}
	}
}

// loop is one attachment of a loop device. The device itself may be anyone's by the time it is looked at again.
type loop struct{ sysfs, sequence string }

func loopOf(t *testing.T, major, minor uint32) loop {
	sysfs := fmt.Sprintf("/sys/dev/block/%d:%d", major, minor)
	return loop{sysfs: sysfs, sequence: read(t, sysfs, "diskseq")}
}

func loopUnder(t *testing.T, target string) loop {
	mount := mountertest.Mounts(t, target)[0]
	return loopOf(t, uint32(mount.Major), uint32(mount.Minor))
}

func (l loop) wantDetached(t *testing.T) {
	t.Helper()
	eventually(t, "the loop device is detached", func() bool {
		_, err := os.Stat(filepath.Join(l.sysfs, "loop"))
		return errors.Is(err, fs.ErrNotExist) || read(t, l.sysfs, "diskseq") != l.sequence
	})
}

func read(t *testing.T, path ...string) string {
	t.Helper()
	content, err := os.ReadFile(filepath.Join(path...))
	must(t, err)
	return strings.TrimSpace(string(content))
}

// fill returns bytes that start on a page, as direct I/O on a block device needs.
func fill(value byte, n int) []byte {
	const page = 4096
	p := bytes.Repeat([]byte{value}, n+page)
	return p[-uintptr(unsafe.Pointer(&p[0]))%page:][:n]
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

func wantError(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func wantMessage(t *testing.T, got error, want string) {
	t.Helper()
	if got == nil || !strings.Contains(got.Error(), want) {
		t.Errorf("got %v, want an error with %q", got, want)
	}
}
