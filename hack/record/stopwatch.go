package main

import (
	"fmt"
	"os"
	"path/filepath"
	"time"
)

// emulationSlowdown is how much slower than hardware virtualisation QEMU's emulation is taken to be.
const emulationSlowdown = 8

// guestWatch measures the think time of an emulated guest. A guest also sleeps, so this is elapsed time, less the
// time for which QEMU was ready to run and had no CPU. Its threads can wait at the same time, so of their waits only
// the longest is taken out.
type guestWatch struct {
	// waits returns how long each thread has waited for a CPU in its life.
	waits func() map[string]time.Duration

	began  time.Time
	before map[string]time.Duration

	elapsed, waited time.Duration // totals, not scaled
}

func (w *guestWatch) start() { w.before, w.began = w.waits(), time.Now() }

func (w *guestWatch) stop() time.Duration {
	elapsed := time.Since(w.began)
	var waited time.Duration
	for thread, total := range w.waits() {
		waited = max(waited, total-w.before[thread])
	}
	waited = min(waited, elapsed) // a wait is booked when it ends, and may have begun before the start
	w.elapsed += elapsed
	w.waited += waited
	return (elapsed - waited) / emulationSlowdown
}

// threadWaits reads the second field of each thread's schedstat. It leaves out threads that have just ended.
func threadWaits(pid int) map[string]time.Duration {
	folder := fmt.Sprintf("/proc/%d/task", pid)
	threads, _ := os.ReadDir(folder)
	waits := map[string]time.Duration{}
	for _, thread := range threads {
		text, err := os.ReadFile(filepath.Join(folder, thread.Name(), "schedstat"))
		if err != nil {
			continue
		}
		var ran, waited time.Duration
		if _, err := fmt.Sscan(string(text), &ran, &waited); err == nil {
			waits[thread.Name()] = waited
		}
	}
	return waits
}
