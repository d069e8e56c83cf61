package testenv

import (
	"bufio"
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
)

// CLI runs the paceline program as a user would.
type CLI struct {
	Program string
	// Env is added to the test's environment.
	Env []string
}

func (c CLI) command(args ...string) *exec.Cmd {
	cmd := exec.Command(c.Program, args...)
	cmd.Env = append(os.Environ(), c.Env...)
	return cmd
}

// Try runs a command, and returns what it printed on standard output and on standard error.
func (c CLI) Try(args ...string) (stdout, stderr string, err error) {
	var out, errOut bytes.Buffer
	cmd := c.command(args...)
	cmd.Stdout, cmd.Stderr = &out, &errOut
	err = cmd.Run()
	return out.String(), errOut.String(), err
}

// Run runs a command that must succeed, and returns its standard output.
func (c CLI) Run(t testing.TB, args ...string) string {
	t.Helper()
	stdout, stderr, err := c.Try(args...)
	if err != nil || strings.Contains(stderr, "DATA RACE") {
		t.Fatalf("paceline %q: %v\n%s", args, err, stderr)
	}
	return stdout
}

// LocalPool is a running `paceline local up`.
type LocalPool struct {
	CLI
	Dir string
	// Stop sends SIGTERM, and fails the test unless the pool stops cleanly. The end of the test calls it too.
	Stop func()
	// Log is what the pool has printed on standard error. It may be read after Stop.
	Log fmt.Stringer
	pid int
}

// Up starts a local pool and waits until it is ready. The flags are further ones of `local up`.
func (c CLI) Up(t testing.TB, dir string, nodes int, flags ...string) *LocalPool {
	t.Helper()
	var log bytes.Buffer
	cmd := c.command(append([]string{"local", "up", "--dir", dir, "--nodes", strconv.Itoa(nodes)}, flags...)...)
	cmd.Stderr = &log
	stdout, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	pool := &LocalPool{CLI: c, Dir: dir, Log: &log, pid: cmd.Process.Pid, Stop: sync.OnceFunc(func() {
		_ = cmd.Process.Signal(syscall.SIGTERM) // if it has ended, Wait says how
		if err := cmd.Wait(); err != nil || t.Failed() || strings.Contains(log.String(), "DATA RACE") {
			t.Errorf("local up: %v\n%s", err, &log)
		}
	})}
	t.Cleanup(pool.Stop)
	if line, err := bufio.NewReader(stdout).ReadString('\n'); line != "ready\n" {
		t.Fatalf("local up printed %q: %v", line, err)
	}
	return pool
}

// Do runs a command on the pool that must succeed, and returns its standard output.
func (p *LocalPool) Do(t testing.TB, args ...string) string {
	t.Helper()
	return p.Run(t, append([]string{"--local", p.Dir}, args...)...)
}

// Freeze stops the process of a node's agent, until thaw is called or the test ends.
func (p *LocalPool) Freeze(t testing.TB, node int) (thaw func()) {
	t.Helper()
	processes, _ := filepath.Glob("/proc/[0-9]*") // the pattern is valid
	for _, process := range processes {
		words, _ := os.ReadFile(process + "/cmdline") // it may have ended
		status, _ := os.ReadFile(process + "/status")
		if !bytes.Contains(status, fmt.Appendf(nil, "\nPPid:\t%d\n", p.pid)) || !bytes.Contains(words, fmt.Appendf(nil, "\x00--node\x00%d\x00", node)) {
			continue
		}
		pid, err := strconv.Atoi(filepath.Base(process))
		if err == nil {
			err = syscall.Kill(pid, syscall.SIGSTOP)
		}
		if err != nil {
			t.Fatal(err)
		}
		thaw = sync.OnceFunc(func() { _ = syscall.Kill(pid, syscall.SIGCONT) })
		t.Cleanup(thaw)
		return thaw
	}
	t.Fatalf("node %d has no agent", node)
	return nil
}

// CreateVolume returns the NBD URI of a new volume.
func (p *LocalPool) CreateVolume(t testing.TB, name, image string, node int) string {
	t.Helper()
	return strings.TrimSuffix(p.Do(t, "volume", "create", name, "--image", image, "--node", strconv.Itoa(node)), "\n")
}
