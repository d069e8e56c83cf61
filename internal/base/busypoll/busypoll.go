// Package busypoll decides when a server keeps asking for its client's next request, where it could sleep.
//
// Waking a thread takes longer than a warm read does, so a client that waits for each reply would spend most of its time
// on that. Polling pays only while the client does little else, and only with a processor that nothing else wants.
package busypoll

import (
	"runtime"
	"sync/atomic"
	"time"
)

const (
	// limit bounds the polling for one request. It must cover the client's own waking, which in a virtual machine can
	// take 100 µs. KVM polls for as long before it halts a processor.
	limit = 200 * time.Microsecond
	// streakNeeded is how many requests in a row must come within the limit before polling starts. One that does not
	// ends it, so an idle or a slow client costs no processor time.
	streakNeeded = 16
	// mostPolling bounds the processors that a process spends on polling, however many the node has.
	mostPolling = 4
)

// polling counts the process's waits that are polling. The runtime looks for other clients' requests only on a processor
// that has nothing to run, so at most half of its processors poll.
var polling atomic.Int32

// Wait follows one client, from each request to the next. The zero value is ready for use, by one goroutine at a time.
type Wait struct {
	began   time.Time
	streak  int
	allowed bool // this wait may poll
	counted bool // it is counted in polling
	most    int32
}

// Begin starts the wait for a request. It may poll only if the caller is idle, having answered the last request itself.
// Work that it has handed to another goroutine would need the processor.
func (w *Wait) Begin(idle bool) {
	w.began, w.allowed = time.Now(), idle && w.streak == streakNeeded
}

// Again reports whether a caller that has found no request should look again. Otherwise it should sleep.
func (w *Wait) Again() bool {
	if w.allowed && !w.counted {
		w.counted = true
		w.allowed = polling.Add(1) <= w.most
	}
	if w.allowed = w.allowed && time.Since(w.began) < limit; !w.allowed {
		w.leave()
		return false
	}
	return true
}

// End ends the wait, with a request or without.
func (w *Wait) End() {
	w.leave()
	switch {
	case time.Since(w.began) >= limit:
		w.streak = 0
	case w.streak < streakNeeded:
		if w.streak++; w.streak == streakNeeded {
			w.most = int32(min(runtime.GOMAXPROCS(0)/2, mostPolling)) // here, because asking takes the scheduler's lock
		}
	}
}

func (w *Wait) leave() {
	if w.counted {
		w.counted = false
		polling.Add(-1)
	}
}
