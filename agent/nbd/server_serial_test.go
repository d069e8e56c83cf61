package nbd

import (
	"context"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/testenv"
)

// The client sends one flush at a time until the reader serves them, and the device then holds one up.
func TestSerialClientThatIsHeldUpIsStillRead(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		device, gate := newMemory(4096), make(chan struct{})
		w := enterWire(t, device)
		exchange := func(c command, cookie uint64) {
			t.Helper()
			w.write(request{command: c, cookie: cookie}.appendTo(nil))
			if code, got := w.reply(); code != 0 || got != cookie {
				t.Fatalf("got error %d for cookie %d, want an answer to %d", code, got, cookie)
			}
		}
		holdUp := func() {
			for cookie := range uint64(2 * serialAfter) {
				exchange(cmdFlush, cookie)
			}
			device.before = func(context.Context, command, int64) error { <-gate; return nil }
			w.write(request{command: cmdFlush, cookie: 100}.appendTo(nil))
		}
		release := func() {
			gate <- struct{}{}
			if code, cookie := w.reply(); code != 0 || cookie != 100 {
				t.Fatalf("got error %d for cookie %d", code, cookie)
			}
			device.before = nil
		}

		holdUp()
		began := time.Now()
		exchange(cmdRead, 101)
		if waited := time.Since(began); waited == 0 || waited > 2*checkInterval {
			t.Errorf("a read waited for %v of virtual time", waited)
		}
		release()

		// The connection outlasts the call of a reader that was replaced.
		holdUp()
		w.write(request{command: cmdDisconnect}.appendTo(nil))
		time.Sleep(3 * checkInterval)
		release()
		w.expectEnd()
	})
}

// Flushes of every length up to several checks come one at a time, so readers are replaced at every point of their work.
func TestSerialClientIsAnsweredAcrossChangesOfReader(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		device := newMemory(4096)
		var takes atomic.Int64
		device.before = func(context.Context, command, int64) error {
			time.Sleep(time.Duration(takes.Load()))
			return nil
		}
		w, random := enterWire(t, device), rand.New(rand.NewPCG(1, 2))
		for cookie := range uint64(2000) {
			takes.Store(random.Int64N(12) * int64(checkInterval) / 4)
			w.write(request{command: cmdFlush, cookie: cookie}.appendTo(nil))
			if code, got := w.reply(); code != 0 || got != cookie {
				t.Fatalf("got error %d for cookie %d, want an answer to %d", code, got, cookie)
			}
		}
		w.write(request{command: cmdDisconnect}.appendTo(nil))
		w.expectEnd()
	})
}
