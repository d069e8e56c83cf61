//go:build linux

package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/agent/nbd"
)

// run runs a command to its end.
func run(ctx context.Context, words ...string) error { return runIn(ctx, nil, words...) }

// runIn is run within a cgroup, unless that is nil.
func runIn(ctx context.Context, group *cgroup, words ...string) error {
	var output bytes.Buffer
	command := exec.CommandContext(ctx, words[0], words[1:]...)
	command.Stdout, command.Stderr = &output, &output
	err := group.start(command)
	if err == nil {
		err = command.Wait()
	}
	if err != nil {
		return fmt.Errorf("%s: %w: %s", strings.Join(words, " "), err, bytes.TrimSpace(output.Bytes()))
	}
	return nil
}

// server is a program that runs until it is stopped.
type server struct {
	command *exec.Cmd
	output  bytes.Buffer
	ended   chan struct{}
}

func serve(words ...string) (*server, error) { return serveIn(nil, words...) }

// serveIn is serve within a cgroup, unless that is nil.
func serveIn(group *cgroup, words ...string) (*server, error) {
	s := &server{command: exec.Command(words[0], words[1:]...), ended: make(chan struct{})}
	s.command.Stderr = &s.output
	if err := group.start(s.command); err != nil {
		return nil, err
	}
	go func() {
		defer close(s.ended)
		_ = s.command.Wait() // await reports an early end, and a later one fails the server's clients
	}()
	return s, nil
}

func (s *server) pid() int { return s.command.Process.Pid }

func (s *server) stop() {
	_ = s.command.Process.Signal(syscall.SIGKILL) // it may have ended
	<-s.ended
}

// await calls try until it succeeds, which is how the server shows that it is up.
func (s *server) await(ctx context.Context, try func() error) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	for err := try(); err != nil; err = try() {
		select {
		case <-s.ended:
			return fmt.Errorf("%s ended: %s", s.command, bytes.TrimSpace(s.output.Bytes()))
		case <-ctx.Done():
			return fmt.Errorf("%s did not start: %w", s.command, err)
		case <-time.After(time.Millisecond):
		}
	}
	return nil
}

// dial connects to the server's NBD socket as soon as it has one.
func (s *server) dial(ctx context.Context, socket string) (client *nbd.Client, err error) {
	err = s.await(ctx, func() (err error) {
		client, err = nbd.Dial(ctx, socket, "", slog.Default())
		return err
	})
	return client, err
}

// processorTime returns what the processes have used, in the kernel and outside it.
func processorTime(pids ...int) (time.Duration, error) {
	var sum time.Duration
	for _, pid := range pids {
		var used unix.Timespec
		clock := int32(^pid<<3 | 2) // as clock_getcpuclockid(3) makes it
		if err := unix.ClockGettime(clock, &used); err != nil {
			return 0, fmt.Errorf("the processor time of process %d: %w", pid, err)
		}
		sum += time.Duration(used.Nano())
	}
	return sum, nil
}

// allProcessorTime is processorTime for the whole benchmark: its processes, and its children that have ended.
func allProcessorTime() (time.Duration, error) {
	var children unix.Rusage
	entries, err := os.ReadDir("/proc")
	if err := errors.Join(err, unix.Getrusage(unix.RUSAGE_CHILDREN, &children)); err != nil {
		return 0, err
	}
	var pids []int
	for _, entry := range entries {
		if pid, err := strconv.Atoi(entry.Name()); err == nil {
			pids = append(pids, pid)
		}
	}
	running, err := processorTime(pids...)
	return running + time.Duration(children.Utime.Nano()+children.Stime.Nano()), err
}

// settle waits until the benchmark's processes are all but idle, or for two minutes.
func settle(ctx context.Context) error {
	const interval = 500 * time.Millisecond
	before, err := allProcessorTime()
	for waited := time.Duration(0); err == nil && ctx.Err() == nil && waited < 2*time.Minute; waited += interval {
		time.Sleep(interval)
		var now time.Duration
		if now, err = allProcessorTime(); now-before < interval/5 {
			break
		}
		before = now
	}
	return errors.Join(err, ctx.Err())
}

// procField returns the value of the first line "name: value" of a file in /proc.
func procField(path, name string) (string, error) {
	text, err := os.ReadFile(filepath.Join("/proc", path))
	if err != nil {
		return "", err
	}
	for line := range strings.Lines(string(text)) {
		if key, value, _ := strings.Cut(line, ":"); strings.TrimSpace(key) == name {
			return strings.TrimSpace(value), nil
		}
	}
	return "", fmt.Errorf("/proc/%s has no %s", path, name)
}

// procMiB reads a field that the kernel gives in KiB.
func procMiB(path, name string) (float64, error) {
	value, err := procField(path, name)
	if err != nil {
		return 0, err
	}
	kib, err := strconv.ParseFloat(strings.TrimSuffix(value, " kB"), 64)
	return kib / 1024, err
}

// chill writes back the files in the given places, and drops them from the page cache. It leaves the rest of the
// machine's page cache alone.
func chill(places ...string) error {
	for _, place := range places {
		err := filepath.WalkDir(place, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.Type().IsRegular() {
				err = chillFile(path)
			}
			if errors.Is(err, fs.ErrNotExist) { // an agent has removed it meanwhile
				return nil
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func chillFile(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	fd := int(file.Fd())
	return errors.Join(unix.SyncFileRange(fd, 0, 0, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT), unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED))
}
