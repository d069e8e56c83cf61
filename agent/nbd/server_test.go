package nbd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/paceline-io/paceline/internal/testenv"
)

func TestRefusedRequestsLeaveTheConnectionWhole(t *testing.T) {
	const size = 2 * maxPayload
	device := newMemory(size)
	device.before = func(_ context.Context, c command, _ int64) error {
		t.Errorf("a %v reached the device", c)
		return nil
	}
	w := enterWire(t, device)
	for i, c := range []struct {
		request
		want uint32
	}{
		{request{command: cmdRead, offset: size - 1, length: 2}, 22},
		{request{command: cmdRead, offset: math.MaxUint64, length: 2}, 22},
		{request{command: cmdRead, length: maxPayload + 1}, 75},
		{request{command: cmdRead, length: 1, flags: flagDF}, 22},
		{request{command: cmdWrite, offset: size, length: 1}, 28},
		{request{command: cmdWrite, length: maxPayload + 1}, 22},
		{request{command: cmdWrite, length: 9, flags: flagNoHole}, 22},
		{request{command: cmdTrim, length: math.MaxUint32}, 22},
		{request{command: cmdWriteZeroes, offset: 1, length: size}, 28},
		{request{command: cmdWriteZeroes, length: 1, flags: 1 << 4}, 22},
		{request{command: cmdBlockStatus, length: 1}, 22},
		{request{command: 5, length: 1}, 22},
		{request{command: 999}, 22},
		{request{command: cmdRead, offset: size}, 0},
		{request{command: cmdWrite}, 0},
	} {
		c.cookie = uint64(i)
		w.write(c.appendTo(nil))
		if c.command == cmdWrite && c.length > 0 {
			w.write(make([]byte, c.length))
		}
		if code, cookie := w.reply(); code != c.want || cookie != c.cookie {
			t.Errorf("%+v: got error %d for cookie %d", c, code, cookie)
		}
	}
	w.write(make([]byte, requestSize))
	w.expectEnd()
}

func TestDeviceErrorsAreMapped(t *testing.T) {
	errs := []error{syscall.ENOSPC, syscall.EDQUOT, syscall.EPERM, syscall.ENOENT, io.EOF, context.DeadlineExceeded}
	device := newMemory(4096)
	device.before = func(_ context.Context, _ command, off int64) error { return fmt.Errorf("wrapped: %w", errs[off]) }
	w := enterWire(t, device)
	for i, want := range []uint32{28, 28, 1, 5, 5, 5} {
		w.write(request{command: cmdRead, offset: uint64(i), length: 1}.appendTo(nil))
		if code, _ := w.reply(); code != want {
			t.Errorf("%v became %d, want %d", errs[i], code, want)
		}
	}
}

func TestFUAFlushesAfterWritingAndBeforeReplying(t *testing.T) {
	device := newMemory(4096)
	var seen []command
	device.before = func(_ context.Context, c command, _ int64) error {
		seen = append(seen, c)
		return nil
	}
	w := enterWire(t, device)
	for c, want := range map[command][]command{
		cmdWrite: {cmdWrite, cmdFlush}, cmdTrim: {cmdWriteZeroes, cmdFlush}, cmdWriteZeroes: {cmdWriteZeroes, cmdFlush},
	} {
		seen = nil
		w.write(request{command: c, flags: flagFUA, length: 1}.appendTo(nil))
		if c == cmdWrite {
			w.write([]byte{1})
		}
		if code, _ := w.reply(); code != 0 || !slices.Equal(seen, want) {
			t.Errorf("%v: error %d after %v", c, code, seen)
		}
	}
}

// A client sends reads and a disconnect, and takes no reply until the server has come to rest.
func TestRequestsInFlightAreBounded(t *testing.T) {
	for _, c := range []struct{ length, sent, want uint32 }{{512, 300, maxInFlight}, {4 << 20, 12, maxBuffered / (4 << 20)}} {
		testenv.InVirtualTime(t, func(t *testing.T) {
			var started atomic.Uint32
			gate := make(chan struct{})
			device := newMemory(4 << 20)
			device.before = func(context.Context, command, int64) error {
				started.Add(1)
				<-gate
				return nil
			}
			w := enterWire(t, device)
			var requests []byte
			for cookie := range c.sent {
				requests = request{command: cmdRead, cookie: uint64(cookie), length: c.length}.appendTo(requests)
			}
			w.write(request{command: cmdDisconnect}.appendTo(requests))
			synctest.Wait()
			inDevice := started.Load()
			close(gate)
			synctest.Wait()
			if inDevice != c.want || started.Load() != c.want {
				t.Errorf("%d reads began, and %d with replies waiting; want %d", inDevice, started.Load(), c.want)
			}
			answered := map[uint64]bool{}
			for range c.sent {
				code, cookie := w.reply()
				if code != 0 || answered[cookie] {
					t.Fatalf("error %d, or a second reply, for cookie %d", code, cookie)
				}
				answered[cookie] = true
				w.read(c.length)
			}
			w.expectEnd()
		})
	}
}

func TestShutdownAnswersNoErrorAndClosesLast(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		var finished atomic.Bool
		device := newMemory(4096)
		device.before = func(ctx context.Context, _ command, off int64) error {
			<-ctx.Done()
			if off == 0 {
				return nil
			}
			time.Sleep(time.Minute)
			finished.Store(true)
			return syscall.EIO
		}
		w := enterWire(t, device)
		for i := range uint64(2) {
			w.write(request{command: cmdTrim, cookie: i, offset: i, length: 1}.appendTo(nil))
		}
		synctest.Wait()
		w.stop()
		if code, cookie := w.reply(); code != 0 || cookie != 0 {
			t.Errorf("got error %d for cookie %d", code, cookie)
		}
		w.expectEnd()
		if !finished.Load() {
			t.Error("the connection was closed with a write under way")
		}
	})
}

func TestShutdownDoesNotWaitForAStuckClient(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		w := enterWire(t, newMemory(4096))
		w.write(request{command: cmdRead, length: 512}.appendTo(nil))
		synctest.Wait()
		w.stop()
		time.Sleep(2 * closeGrace)
		w.expectEnd()
	})
}

func TestStoppingDeviceDropsTheConnection(t *testing.T) {
	for _, err := range []error{context.Canceled, syscall.ESHUTDOWN} {
		device := newMemory(4096)
		device.before = func(context.Context, command, int64) error { return err }
		w := enterWire(t, device)
		w.write(request{command: cmdFlush}.appendTo(nil))
		w.expectEnd()
	}
}

// failingListener returns its errors in turn.
type failingListener struct {
	net.Listener
	errs []error
}

func (l *failingListener) Close() error { return nil }

func (l *failingListener) Accept() (net.Conn, error) {
	err := l.errs[0]
	l.errs = l.errs[1:]
	return nil, err
}

func TestServeOutlastsAShortageOfDescriptors(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		l := &failingListener{errs: []error{syscall.EMFILE, syscall.ENFILE, net.ErrClosed}}
		if err := Serve(t.Context(), l, shelf{}, quiet); !errors.Is(err, net.ErrClosed) {
			t.Errorf("got %v, want the listener's last error", err)
		}
	})
}

func TestTruncatedWriteChangesNothing(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		device := newMemory(4096)
		w := enterWire(t, device)
		w.write(request{command: cmdWrite, length: 4096}.appendTo(nil), randomBytes(1, 4095))
		check(t, w.conn.Close())
		synctest.Wait()
		if !allZero(device.contents()) {
			t.Error("a part of the write was applied")
		}
	})
}
