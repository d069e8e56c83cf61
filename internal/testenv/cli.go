package testenv

import (
	"bufio"
	"bytes"
	"os"
	"os/exec"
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
}

// Up starts a local pool and waits until it is ready.
func (c CLI) Up(t testing.TB, dir string, nodes int) *LocalPool {
	t.Helper()
	var log bytes.Buffer
	cmd := c.command("local", "up", "--dir", dir, "--nodes", strconv.Itoa(nodes))
	cmd.Stderr = &log
	stdout, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	pool := &LocalPool{CLI: c, Dir: dir, Stop: sync.OnceFunc(func() {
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

// CreateVolume returns the NBD URI of a new volume.
func (p *LocalPool) CreateVolume(t testing.TB, name, image string, node int) string {
	t.Helper()
	return strings.TrimSuffix(p.Do(t, "volume", "create", name, "--image", image, "--node", strconv.Itoa(node)), "\n")
}
