package nbd

import (
	"context"
	"sync"
	"time"
)

// A client that commits transactions sends a write, waits, sends a flush, and waits again. Waking a worker for each, and
// then the reader for the next, takes about as long as a fast disk does. So the reader serves such a client itself.
const (
	// serialAfter is how many small writes and flushes in a row must come alone for that.
	serialAfter = 8
	// checkInterval is the watchdog's. A reader that stays in the device is replaced within two of them, so a stalled
	// write or a slow flush holds up no other request for longer.
	checkInterval = time.Millisecond
)

// isSerial counts j, and reports whether the reader should serve it.
func (t *transmission) isSerial(j *job) bool {
	small := j.command == cmdFlush || j.command == cmdWrite && j.length <= maxDirect
	if small && t.executing.Load() == 0 && t.in.Buffered() == 0 {
		t.serial = min(t.serial+1, serialAfter)
	} else {
		t.serial = 0
	}
	return t.serial == serialAfter
}

// serveInline serves j, and reports whether the caller is still the reader.
func (t *transmission) serveInline(ctx context.Context, j *job) (reader bool) {
	t.workers.Add(1)
	defer t.workers.Done()
	t.executing.Add(1) // keeps a new reader from serving inline until this call has left the watchdog
	t.watchdog.enter()
	err := t.execute(ctx, j)
	reader = t.watchdog.leave()
	t.executing.Add(-1)
	t.reply(ctx, j, err)
	return reader
}

// takeOver makes the calling goroutine the reader, in place of one that is held up in the device.
func (t *transmission) takeOver(ctx context.Context) {
	t.serial = 0
	t.read(ctx)
}

// A watchdog notices a call that lasts from one of its checks to the next. It checks only while calls keep coming. A
// timer for each call would be simpler, but setting one wakes a thread.
type watchdog struct {
	expired func() // runs on a goroutine of its own

	mu             sync.Mutex
	calls, checked uint64 // how many have begun, now and at the last check
	inCall, armed  bool
}

// enter begins a call. Calls must not overlap.
func (w *watchdog) enter() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.calls++
	w.inCall = true
	if !w.armed {
		w.arm()
	}
}

// leave ends a call, and reports false if it has expired.
func (w *watchdog) leave() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	inTime := w.inCall
	w.inCall = false
	return inTime
}

// arm needs mu.
func (w *watchdog) arm() {
	w.armed, w.checked = true, w.calls
	time.AfterFunc(checkInterval, w.check)
}

func (w *watchdog) check() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.calls != w.checked {
		w.arm()
		return
	}
	if w.inCall {
		go w.expired()
	}
	w.inCall, w.armed = false, false
}
