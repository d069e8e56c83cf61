//go:build linux

package faults

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"time"

	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/test/internal/directfile"
)

const mountCommand = "mount"

// runMounter is the process that mount starts.
func runMounter(dir, volume, folder string) error {
	if os.Getenv(logsVariable) != "true" {
		slog.SetDefault(slog.New(slog.DiscardHandler)) // it would log each write that a full disk refuses
	}
	pool, err := local.Open(dir)
	if err != nil {
		return err
	}
	return pool.MountVolume(context.Background(), volume, folder, func() { fmt.Println("ready") })
}

// mount starts a mounter for a node's volume, and opens its disk.img.
func (r *rig) mount(n *node, volume string) *directfile.File {
	dir := filepath.Dir(n.dir)
	folder := filepath.Join(filepath.Dir(dir), volume)
	mounter := exec.CommandContext(r.Context(), "/proc/self/exe", mountCommand, dir, volume, folder)
	mounter.Stderr = os.Stderr
	// The sandbox cannot end while a thread of this process waits for disk.img, so the mounter must die first.
	mounter.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	output, err := mounter.StdoutPipe()
	r.ok(err)
	started := make(chan error)
	go func() {
		runtime.LockOSThread() // the death signal follows the thread that started the child
		started <- mounter.Start()
		_ = mounter.Wait() // if it ends early, its guest fails
	}()
	r.ok(<-started)
	if _, err := bufio.NewReader(output).ReadString('\n'); err != nil {
		r.Fatalf("the mounter of node %d did not get ready: %v", n.number, err)
	}
	n.mounterPID = mounter.Process.Pid
	file, err := directfile.Open(filepath.Join(folder, "disk.img"))
	r.ok(err)
	return file
}

// awaitHits waits until a node's mounter answers a repeated read while the agent is stopped.
func (r *rig) awaitHits(n *node) {
	read := func() error { return n.guest.verify(r.Context(), imageSize-sector, sector) } // which no lane writes to
	pid := int(n.pid.Load())
	r.eventually(func() error {
		r.ok(read())
		r.ok(syscall.Kill(pid, syscall.SIGSTOP))
		r.eventually(func() error { return stopped(pid) })
		answer := make(chan error, 1)
		go func() { answer <- read() }()
		select {
		case err := <-answer:
			r.ok(errors.Join(err, syscall.Kill(pid, syscall.SIGCONT)))
			return nil
		case <-time.After(time.Second):
			r.ok(syscall.Kill(pid, syscall.SIGCONT))
			r.ok(<-answer)
			return fmt.Errorf("the mounter of node %d asks its agent for every read", n.number)
		}
	})
}

func (r *rig) mounterDescriptors(n *node) int {
	open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", n.mounterPID))
	r.ok(err)
	return len(open)
}

// stopped returns an error while any thread of a process has yet to stop.
func stopped(pid int) error {
	threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", pid))
	for _, thread := range threads {
		if status, _ := os.ReadFile(thread); !strings.Contains(string(status), "\nState:\tT") {
			return fmt.Errorf("%s is not stopped", filepath.Dir(thread))
		}
	}
	return err
}
