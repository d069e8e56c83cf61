//go:build linux

package main

import (
	"context"
	"fmt"
	"os"
	"strings"
	"time"
)

const sampleInterval = 10 * time.Millisecond

// footprint is a process's memory in MiB, now and at its highest.
type footprint struct {
	resident, peakResident float64
	// Without swap, the kernel can reclaim neither anonymous memory, shared memory nor page tables.
	unreclaimable, peakUnreclaimable float64
	err                              error
}

// watchMemory samples a process until ctx ends, and then sends what it has found.
func watchMemory(ctx context.Context, pid int) <-chan footprint {
	const resetPeak = "5"
	f := footprint{err: os.WriteFile(fmt.Sprintf("/proc/%d/clear_refs", pid), []byte(resetPeak), 0)}
	result := make(chan footprint, 1)
	go func() {
		for last := false; !last && f.err == nil; {
			select {
			case <-ctx.Done():
				last = true
			case <-time.After(sampleInterval):
			}
			var status []byte
			status, f.err = os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
			if f.err == nil {
				f.err = f.update(string(status))
			}
		}
		result <- f
	}()
	return result
}

// update takes in the text of /proc/PID/status.
func (f *footprint) update(status string) error {
	fields := map[string]float64{}
	for _, name := range []string{"VmRSS", "VmHWM", "RssAnon", "RssShmem", "VmPTE"} {
		_, rest, _ := strings.Cut(status, "\n"+name+":")
		var kib float64
		if _, err := fmt.Sscan(rest, &kib); err != nil {
			return fmt.Errorf("the status of a process has no %s: %w", name, err)
		}
		fields[name] = kib / 1024
	}
	f.resident, f.peakResident = fields["VmRSS"], fields["VmHWM"]
	f.unreclaimable = fields["RssAnon"] + fields["RssShmem"] + fields["VmPTE"]
	f.peakUnreclaimable = max(f.peakUnreclaimable, f.unreclaimable)
	return nil
}
