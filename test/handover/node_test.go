// Package handover_test replaces real mounters, each in a container's namespaces, under guests that verify their I/O.
package handover_test

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/internal/testenv/mountertest"
)

// With one of these as its first argument, the test binary plays another part.
const (
	containerRole = "container"
	doomedRole    = "doomed"
)

var (
	must    = mountertest.Must
	program = flag.String("program", "", "test this paceline `PROGRAM` in place of one that is built")
)

func TestMain(m *testing.M) {
	var err error
	switch {
	case len(os.Args) > 3 && os.Args[1] == containerRole:
		err = enterContainer(os.Args[2], os.Args[3:])
	case len(os.Args) == 5 && os.Args[1] == doomedRole:
		err = mounter.Serve(context.Background(), mounter.Config{
			Socket: filepath.Join(os.Args[2], "mounter.sock"), StateDir: filepath.Join(os.Args[2], "mounts"), KubeletDir: os.Args[3], TakeOver: true,
			Log: slog.New(slog.NewTextHandler(fatalLog(os.Args[4]), &slog.HandlerOptions{Level: slog.LevelDebug})),
		})
	default:
		os.Exit(m.Run())
	}
	fmt.Fprintln(os.Stderr, err)
	os.Exit(1)
}

// fatalLog kills its process at the first line that contains it.
type fatalLog string

func (l fatalLog) Write(line []byte) (int, error) {
	if bytes.Contains(line, []byte(l)) {
		_ = unix.Kill(os.Getpid(), unix.SIGKILL)
		select {}
	}
	return len(line), nil
}

// node is an agent with an image of an ext4 file system, and a mounter.
type node struct {
	*mounter.Client
	t                        *testing.T
	pool                     *testenv.LocalPool
	kubelet, runDir, nbdPath string
	owner                    *exec.Cmd
}

func newNode(t *testing.T) *node {
	testenv.NeedRoot(t, "/dev/fuse", "/dev/loop-control")
	testenv.NeedPrograms(t, "mkfs.ext4", "nsenter")
	root, cli := testenv.SocketDir(t), testenv.CLI{Program: *program}
	if cli.Program == "" {
		cli.Program = filepath.Join(root, "paceline")
		testenv.Run(t, "env", "CGO_ENABLED=0", "go", "build", "-o", cli.Program, "../../cmd/paceline")
	}
	n := &node{t: t, pool: cli.Up(t, filepath.Join(root, "pool"), 1), kubelet: filepath.Join(root, "kubelet")}
	image := filepath.Join(root, "image.raw")
	testenv.Run(t, "mkfs.ext4", "-q", image, "32M")
	n.pool.Do(t, "image", "import", "image", image)
	pool, err := local.Open(n.pool.Dir)
	must(t, err)
	n.nbdPath = pool.NBDSocket(0)
	n.runDir = filepath.Dir(n.nbdPath)
	n.Client = mounter.NewClient(filepath.Join(n.runDir, "mounter.sock"))

	must(t, os.Mkdir(n.kubelet, 0o755))
	must(t, unix.Mount("tmpfs", n.kubelet, "tmpfs", 0, ""))
	t.Cleanup(func() { mountertest.Detach(t, root) })
	must(t, unix.Mount("", n.kubelet, "", unix.MS_SHARED, ""))
	n.owner = n.startMounter()
	return n
}

// startMounter returns once the new mounter's readiness probe succeeds.
func (n *node) startMounter() *exec.Cmd {
	cmd := exec.Command(os.Args[0], containerRole, n.kubelet, n.pool.Program, "mounter", "--run-dir", n.runDir, "--kubelet-dir", n.kubelet)
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWNS | unix.CLONE_NEWPID}
	cmd.Stderr = n.t.Output()
	must(n.t, cmd.Start())
	n.t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait() // most have ended
	})
	n.eventually("the mounter is ready", func() bool { return n.ready(cmd) })
	return cmd
}

func (n *node) ready(mounter *exec.Cmd) bool {
	return exec.Command("nsenter", "--mount", "--pid", "--target", strconv.Itoa(mounter.Process.Pid),
		n.pool.Program, "mounter", "--run-dir", n.runDir, "--check-ready").Run() == nil
}

// replaceMounter does what a rolling update does.
func (n *node) replaceMounter() {
	old := n.owner
	n.owner = n.startMounter()
	if n.ready(old) {
		n.t.Error("two mounters are ready")
	}
	must(n.t, old.Process.Signal(unix.SIGTERM))
	must(n.t, old.Wait())
}

// killSuccessorAt starts a successor that is killed when it logs a text.
func (n *node) killSuccessorAt(text string) {
	ctx, cancel := context.WithTimeout(n.t.Context(), time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, os.Args[0], doomedRole, n.runDir, n.kubelet, text)
	output, err := cmd.CombinedOutput()
	if ctx.Err() != nil || cmd.ProcessState.ExitCode() != -1 {
		n.t.Fatalf("the successor did not get to %q: %v\n%s", text, err, output)
	}
}

func (n *node) mount(name string, mode mounter.Mode) mounter.Mount {
	n.pool.CreateVolume(n.t, name, "image", 0)
	m := mounter.Mount{Target: filepath.Join(n.kubelet, name), Socket: n.nbdPath, Export: name, Mode: mode}
	must(n.t, n.Mount(n.t.Context(), m))
	return m
}

func (n *node) eventually(what string, holds func() bool) {
	n.t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			n.t.Fatalf("timed out waiting until %s", what)
		}
	}
}
