package daemon

import (
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
)

// runQueue tells whether the machine has a processor to spare, from a file that every Linux has.
type runQueue struct {
	loadavg    *os.File // nil if there is none
	processors int
}

func openRunQueue(root string) runQueue {
	// The count of tasks is the whole machine's, also where this process may use only some of its processors.
	online, _ := os.ReadFile(filepath.Join(root, "sys/devices/system/cpu/online"))
	loadavg, _ := os.Open(filepath.Join(root, "proc/loadavg"))
	return runQueue{loadavg, max(runtime.NumCPU(), countList(string(online)))}
}

// countList counts the numbers in a list such as "0-3,8".
func countList(list string) (count int) {
	for item := range strings.SplitSeq(strings.TrimSpace(list), ",") {
		from, to, _ := strings.Cut(item, "-")
		first, _ := strconv.Atoi(from)
		last, _ := strconv.Atoi(to)
		count += max(first, last) - first + 1
	}
	return count
}

// busy reports whether more tasks are runnable than can run. The file reads "0.52 0.58 0.59 RUNNABLE/ALL PID".
func (q runQueue) busy() bool {
	var text [128]byte
	n, _ := q.loadavg.ReadAt(text[:], 0) // it always ends early
	before, _, _ := strings.Cut(string(text[:n]), "/")
	runnable, _ := strconv.Atoi(before[strings.LastIndexByte(before, ' ')+1:])
	return runnable > q.processors
}

func (q runQueue) close() error {
	if q.loadavg == nil {
		return nil
	}
	return q.loadavg.Close()
}
