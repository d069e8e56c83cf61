// Package hits_test reads volumes through a real mounter while everything that its hits rely on changes under it.
package hits_test

import (
	"bytes"
	"cmp"
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/internal/kube/catalog"
	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/internal/testenv/mountertest"
)

const (
	sectorSize = 512
	chunkSize  = 256 << 10
	chunks     = 64
	// The last chunk is short.
	imageSize = chunks*chunkSize - 3*sectorSize
	diskSize  = 256 << 20
)

var (
	must = mountertest.Must
	// program is built once, by the first test that can run.
	program    string
	buildOnce  sync.Once
	mounterBin = flag.String("mounter", "", "run this `PROGRAM` as the mounter, such as that of an earlier release")
)

func TestMain(m *testing.M) {
	code := m.Run()
	if program != "" {
		_ = os.RemoveAll(filepath.Dir(program))
	}
	os.Exit(code)
}

// content is the image: noise, with every eighth chunk zeros.
var content = sync.OnceValue(func() []byte {
	data := make([]byte, imageSize)
	_, _ = rand.NewChaCha8([32]byte{1}).Read(data)
	for chunk := 5; chunk < chunks; chunk += 8 {
		clear(data[chunk*chunkSize:][:chunkSize])
	}
	return data
})

// node is an agent on a small ext4 file system of its own, and a mounter, each in its own process.
type node struct {
	t       *testing.T
	root    string
	disk    string
	pool    *local.Pool
	mounter *mounter.Client
	process *os.Process // the mounter's
}

func newNode(t *testing.T) *node {
	n := newAgents(t, 1)
	n.startMounter(cmp.Or(*mounterBin, program), "")
	return n
}

// newAgents returns the first node of a pool, which has no mounter yet.
func newAgents(t *testing.T, agents int) *node {
	testenv.NeedRoot(t, "/dev/fuse", "/dev/loop-control")
	root := testenv.SocketDir(t)
	buildOnce.Do(func() {
		dir, err := os.MkdirTemp("", "paceline") //nolint:usetesting // it outlives this test
		must(t, err)
		program = filepath.Join(dir, "paceline")
		testenv.Run(t, "go", "build", "-o", program, "../../cmd/paceline")
	})
	n := &node{t: t, root: root, disk: filepath.Join(root, "disk")}
	t.Cleanup(func() { mountertest.Detach(t, root) })
	must(t, os.Mkdir(n.disk, 0o700))
	testenv.Run(t, "mkfs.ext4", "-q", "-b", "4096", "-m", "0", n.disk+".raw", fmt.Sprint(diskSize>>10, "k"))
	testenv.Run(t, "mount", "-o", "loop", n.disk+".raw", n.disk)

	// Only the node's folder is on that disk, so the pool's own files can be written while it is full.
	dir := filepath.Join(root, "pool")
	must(t, os.MkdirAll(n.dataDir(), 0o700))
	must(t, os.Mkdir(filepath.Join(n.disk, "data"), 0o700))
	must(t, syscall.Mount(filepath.Join(n.disk, "data"), n.dataDir(), "", syscall.MS_BIND, ""))
	testenv.CLI{Program: program}.Up(t, dir, agents)
	var err error
	t.Cleanup(func() { n.signal(syscall.SIGCONT) }) // a frozen agent could not be stopped
	n.pool, err = local.Open(dir)
	must(t, err)
	n.configure(func(s *pool.Settings) {
		s.WriteCache.Bytes, s.KeepFreePercent, s.MemoryCacheBytes = 1<<20, 0, 4*chunkSize
	})
	raw := filepath.Join(root, "image.raw")
	must(t, os.WriteFile(raw, content(), 0o600))
	_, err = n.pool.Import(t.Context(), "image", raw, catalog.ImportOptions{})
	must(t, err)
	return n
}

func (n *node) dataDir() string { return filepath.Join(n.root, "pool", "node-0") }

func (n *node) configure(change func(*pool.Settings)) {
	must(n.t, n.pool.Configure(n.t.Context(), change))
}

// startMounter starts one with the given name, which may be empty, and returns its socket.
func (n *node) startMounter(program, name string) (socket string) {
	cmd := exec.Command(program, "mounter", "--run-dir", n.runDir(), "--kubelet-dir", n.root)
	socket = filepath.Join(n.runDir(), "mounter.sock")
	if name != "" {
		cmd.Args, socket = append(cmd.Args, "--name", name), filepath.Join(n.runDir(), "mounter-"+name+".sock")
	}
	cmd.Stderr = n.t.Output()
	must(n.t, cmd.Start())
	n.t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait() // it was killed
	})
	n.process, n.mounter = cmd.Process, mounter.NewClient(socket)
	n.eventually("the mounter answers", func() bool {
		_, err := n.mounter.Orphans(n.t.Context())
		return err == nil
	})
	return socket
}

func (n *node) runDir() string {
	v, err := n.pool.PlanVolume(n.t.Context(), local.VolumeOptions{Name: "none", Image: "image"})
	must(n.t, err)
	return filepath.Dir(v.Socket)
}

// agent returns the agent's process, or 0 while there is none.
func (n *node) agent() int {
	commandLines, _ := filepath.Glob("/proc/[0-9]*/cmdline") // the pattern is valid
	for _, path := range commandLines {
		if line, _ := os.ReadFile(path); bytes.Contains(line, fmt.Appendf(nil, "\x00agent\x00--dir\x00%s\x00", filepath.Join(n.root, "pool"))) {
			pid, _ := strconv.Atoi(filepath.Base(filepath.Dir(path)))
			return pid
		}
	}
	return 0
}

// signal signals the agent, unless there is none.
func (n *node) signal(signal syscall.Signal) {
	if pid := n.agent(); pid != 0 {
		_ = syscall.Kill(pid, signal) // it may have ended
	}
}

// volume is open both ways: as disk.img with O_DIRECT, and over a connection that the mounter knows nothing of.
type volume struct {
	local.Volume
	file   *os.File
	client *nbd.Client
	close  func()
}

func (n *node) newVolume(name string) *volume {
	t, ctx := n.t, n.t.Context()
	planned, err := n.pool.PlanVolume(ctx, local.VolumeOptions{Name: name, Image: "image", Prefetch: pool.DefaultPrefetch()})
	must(t, err)
	must(t, n.pool.CreatePlanned(ctx, planned))
	v := &volume{Volume: planned}
	m := mounter.Mount{Target: filepath.Join(n.root, name), Socket: v.Socket, Export: name, Mode: mounter.File}
	must(t, n.mounter.Mount(ctx, m))
	v.file, err = os.OpenFile(filepath.Join(m.Target, "disk.img"), os.O_RDWR|syscall.O_DIRECT, 0)
	must(t, err)
	v.client, err = nbd.Dial(ctx, v.Socket, name, slog.New(slog.DiscardHandler))
	must(t, err)
	t.Cleanup(func() { _, _ = v.file.Close(), v.client.Close() })
	v.close = func() {
		must(t, v.file.Close())
		must(t, v.client.Close())
		must(t, n.mounter.Unmount(ctx, m.Target, name))
		must(t, n.pool.DeleteVolume(ctx, name))
	}
	return v
}

func (n *node) eventually(what string, holds func() bool) {
	n.t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			n.t.Fatalf("timed out waiting until %s", what)
		}
	}
}
