package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"strconv"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// raisePriority gives this process, and those that it starts, the lowest real-time priority. A nice value would count
// only against processes of the same session and control group.
func raisePriority() error {
	for raised := map[int]bool{}; ; { // until no thread has appeared meanwhile
		threads, err := os.ReadDir("/proc/self/task")
		if err != nil {
			return err
		}
		before := len(raised)
		for _, thread := range threads {
			id, err := strconv.Atoi(thread.Name())
			if err != nil {
				return err
			}
			err = unix.SchedSetAttr(id, &unix.SchedAttr{Policy: unix.SCHED_RR, Priority: 1}, 0)
			if err != nil && !errors.Is(err, unix.ESRCH) {
				return err
			}
			raised[id] = true
		}
		if len(raised) == before {
			return nil
		}
	}
}

// cpuWatch measures the think time of programs that run one after another and never sleep, which is their CPU time.
// Elapsed time would include each request's way through the loop device and FUSE, and the waits of the kernel's
// workers for a CPU.
type cpuWatch struct {
	counter int
	began   time.Duration
	err     error // of any reading
}

// watchChildren counts the CPU time of the programs that the calling thread starts, and of their descendants.
func watchChildren() (*cpuWatch, error) {
	attributes := unix.PerfEventAttr{
		Type:   unix.PERF_TYPE_SOFTWARE,
		Config: unix.PERF_COUNT_SW_TASK_CLOCK,
		Bits:   unix.PerfBitDisabled | unix.PerfBitInherit | unix.PerfBitEnableOnExec,
	}
	attributes.Size = uint32(unsafe.Sizeof(attributes))
	counter, err := unix.PerfEventOpen(&attributes, 0, -1, -1, unix.PERF_FLAG_FD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("counting CPU time with perf_event_open: %w", err)
	}
	return &cpuWatch{counter: counter}, nil
}

func (w *cpuWatch) read() time.Duration {
	var value [8]byte
	if _, err := unix.Read(w.counter, value[:]); err != nil {
		w.err = fmt.Errorf("reading the CPU time: %w", err)
	}
	return time.Duration(binary.NativeEndian.Uint64(value[:]))
}

func (w *cpuWatch) start() { w.began = w.read() }

func (w *cpuWatch) stop() time.Duration { return max(0, w.read()-w.began) }

func (w *cpuWatch) close() error { return errors.Join(w.err, unix.Close(w.counter)) }
