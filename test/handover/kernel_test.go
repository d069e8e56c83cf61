package handover_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/internal/testenv"
)

// agent returns the agent's process id.
func (n *node) agent() int {
	paths, _ := filepath.Glob("/proc/[0-9]*") // the pattern is valid
	for _, path := range paths {
		if line, _ := os.ReadFile(path + "/cmdline"); strings.Contains(string(line), "\x00agent\x00--dir\x00"+n.pool.Dir+"\x00") {
			pid, err := strconv.Atoi(filepath.Base(path))
			must(n.t, err)
			return pid
		}
	}
	n.t.Fatal("the pool has no agent")
	return 0
}

// startWrite submits a write at offset 0 as QEMU does with aio=native.
func startWrite(t *testing.T, file *os.File, data []byte) (wait func()) {
	const opWrite = 1
	var pinned runtime.Pinner
	var queue uintptr
	request := &struct { // struct iocb
		_                      [2]uint64
		op, _                  uint16
		fd                     uint32
		buffer, length, offset uint64
		_                      [2]uint64
	}{op: opWrite, fd: uint32(file.Fd()), length: uint64(len(data))}
	pinned.Pin(&data[0])
	request.buffer = uint64(uintptr(unsafe.Pointer(&data[0])))
	if _, _, errno := unix.Syscall(unix.SYS_IO_SETUP, 1, uintptr(unsafe.Pointer(&queue)), 0); errno != 0 {
		t.Fatal("io_setup:", errno)
	}
	if _, _, errno := unix.Syscall(unix.SYS_IO_SUBMIT, queue, 1, uintptr(unsafe.Pointer(&request))); errno != 0 {
		t.Fatal("io_submit:", errno)
	}
	return func() {
		defer pinned.Unpin()
		_, _, _ = unix.Syscall(unix.SYS_IO_DESTROY, queue, 0, 0) // it waits for the write
	}
}

func TestBufferedReadDuringADirectWriteCachesNoOldBytes(t *testing.T) {
	n := newNode(t)
	path := pathIn(n.mount("volume", mounter.File))
	direct, err := os.OpenFile(path, os.O_RDWR|unix.O_DIRECT, 0)
	must(t, err)
	defer direct.Close()
	buffered, err := os.Open(path)
	must(t, err)
	defer buffered.Close()
	must(t, unix.Fadvise(int(buffered.Fd()), 0, 0, unix.FADV_RANDOM))
	// startRead gives a read some time, and reports whether that was enough.
	startRead := func(file *os.File) (done chan error, ended bool) {
		done = make(chan error, 1)
		go func() {
			_, err := file.ReadAt(make([]byte, page), 0)
			done <- err
		}()
		time.Sleep(300 * time.Millisecond)
		return done, len(done) > 0
	}
	agent := n.agent()
	defer unix.Kill(agent, unix.SIGCONT) //nolint:errcheck // it is there
	n.eventually("the mounter reads the chunk without the agent", func() bool {
		must(t, unix.Kill(agent, unix.SIGSTOP))
		time.Sleep(100 * time.Millisecond)
		done, hit := startRead(direct)
		if !hit {
			must(t, unix.Kill(agent, unix.SIGCONT))
		}
		must(t, <-done)
		return hit
	})

	want, got := bytes.Repeat([]byte{7}, page), make([]byte, page)
	wait := startWrite(t, direct, want)
	done, _ := startRead(buffered)
	must(t, unix.Kill(agent, unix.SIGCONT))
	wait()
	must(t, <-done)
	if _, err := buffered.ReadAt(got, 0); err != nil || !bytes.Equal(got, want) {
		t.Errorf("after the write has ended, a buffered read gives %d, %v", got[0], err)
	}
}

func TestEveryThreadOfTheMounterIsAnIOFlusher(t *testing.T) {
	// Container runtimes and some virtual machines withhold this even from root. `make test-kernel` has it.
	if has, _ := unix.PrctlRetInt(unix.PR_CAPBSET_READ, unix.CAP_SYS_RESOURCE, 0, 0, 0); has != 1 {
		testenv.Unavailable(t, "the capability CAP_SYS_RESOURCE, which `make test-kernel` has")
	}
	n := newNode(t)
	n.mount("volume", mounter.Filesystem)
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", n.owner.Process.Pid)) // the pattern is valid
	const noIO = 0x80000                                                                  // PF_MEMALLOC_NOIO
	marked := 0
	for _, path := range threads {
		stat, err := os.ReadFile(path)
		if err != nil {
			continue // the thread has ended
		}
		flags, err := strconv.ParseUint(string(bytes.Fields(stat[bytes.LastIndexByte(stat, ')'):])[7]), 10, 64)
		if must(t, err); flags&noIO == 0 {
			t.Errorf("%s has the flags %#x", path, flags)
		}
		marked++
	}
	if marked < 2 {
		t.Errorf("found %d threads", marked)
	}
}
