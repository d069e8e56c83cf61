package nbd

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

func TestOptions(t *testing.T) {
	w := openWire(t, shelf{"disk": newMemory(4096), "other": newMemory(4096), "damaged": nil})
	w.write(clientFlags)
	type replies = []optionReply
	// One connection takes them all: no refusal ends the handshake.
	for i, c := range []struct {
		option option
		data   []byte
		want   replies
	}{
		{5, nil, replies{repErrUnsup}},
		{999, []byte("anything"), replies{repErrUnsup}},
		{optList, nil, replies{repServer, repServer, repServer, repAck}},
		{optList, []byte{0}, replies{repErrInvalid}},
		{optInfo, goData("disk"), replies{repInfo, repInfo, repAck}},
		{optGo, goData("missing"), replies{repErrUnknown}},
		{optGo, goData("damaged"), replies{repErrPolicy}},
		{optGo, goData("disk")[:7], replies{repErrInvalid}},
		{optGo, append(goData("disk"), 0), replies{repErrInvalid}},
		{optGo, []byte{255, 255, 255, 255, 0, 0}, replies{repErrInvalid}},
		{optGo, goData(strings.Repeat("x", maxString+1)), replies{repErrTooBig}},
		{optGo, make([]byte, 3*maxOption), replies{repErrTooBig}},
		{optSetMetaContext, contextData("disk", allocationContext), replies{repErrInvalid}},
		{optStructuredReply, []byte{0}, replies{repErrInvalid}},
		{optStructuredReply, nil, replies{repAck}},
		{optListMetaContext, contextData("disk"), replies{repMetaContext, repAck}},
		{optListMetaContext, contextData("disk", "base:", allocationContext), replies{repMetaContext, repAck}},
		{optListMetaContext, contextData("disk", "qemu:"), replies{repAck}},
		{optListMetaContext, append(appendString(nil, "disk"), 255, 255, 255, 255), replies{repErrInvalid}},
		{optSetMetaContext, contextData("disk", "base:"), replies{repAck}},
		{optSetMetaContext, contextData("missing", allocationContext), replies{repErrUnknown}},
		{optSetMetaContext, contextData("disk", "x-a:b", allocationContext), replies{repMetaContext, repAck}},
		{optAbort, nil, replies{repAck}},
	} {
		if got := w.ask(c.option, c.data); !slices.Equal(got, c.want) {
			t.Errorf("case %d, option %d: got %x, want %x", i, c.option, got, c.want)
		}
	}
	w.expectEnd()
}

func TestContextHoldsOnlyForItsExport(t *testing.T) {
	for export, want := range map[string]chunkType{"disk": chunkBlockStatus, "other": chunkError} {
		w := openWire(t, shelf{"disk": newMemory(4096), "other": newMemory(4096)})
		w.write(clientFlags)
		w.ask(optStructuredReply, nil)
		w.ask(optSetMetaContext, contextData("disk", allocationContext))
		w.ask(optGo, goData(export))
		w.write(request{command: cmdBlockStatus, length: 512}.appendTo(nil))
		if got := chunkType(be.Uint16(w.read(chunkHeaderSize)[6:])); got != want {
			t.Errorf("%s: got a chunk of type %d, want %d", export, got, want)
		}
	}
}

func TestBrokenHandshakesAreDropped(t *testing.T) {
	for name, input := range map[string][]byte{
		"unknown flags":  {0, 0, 1, 1},
		"wrong magic":    slices.Concat(clientFlags, make([]byte, 16)),
		"unknown export": slices.Concat(clientFlags, optionBytes(optExportName, []byte("missing"))),
		"endless name":   slices.Concat(clientFlags, optionBytes(optExportName, nil)[:12], []byte{255, 255, 255, 255}),
	} {
		t.Run(name, func(t *testing.T) {
			w := openWire(t, shelf{})
			w.write(input)
			w.expectEnd()
		})
	}
}

func TestOnlyTheHandshakeHasADeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		idle := enterWire(t, newMemory(4096))
		openWire(t, shelf{}).expectEnd()
		if waited := time.Since(start); waited != handshakeTimeout {
			t.Errorf("a silent client was dropped after %v", waited)
		}
		time.Sleep(time.Hour)
		idle.write(request{command: cmdFlush}.appendTo(nil))
		if code, _ := idle.reply(); code != 0 {
			t.Errorf("a flush after an hour got error %d", code)
		}
	})
}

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
		synctest.Test(t, func(t *testing.T) {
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
	synctest.Test(t, func(t *testing.T) {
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
	synctest.Test(t, func(t *testing.T) {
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
	synctest.Test(t, func(t *testing.T) {
		l := &failingListener{errs: []error{syscall.EMFILE, syscall.ENFILE, net.ErrClosed}}
		if err := Serve(t.Context(), l, shelf{}, quiet); !errors.Is(err, net.ErrClosed) {
			t.Errorf("got %v, want the listener's last error", err)
		}
	})
}

func TestTruncatedWriteChangesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		device := newMemory(4096)
		w := enterWire(t, device)
		w.write(request{command: cmdWrite, length: 4096}.appendTo(nil), randomBytes(1, 4095))
		check(t, w.conn.Close())
		synctest.Wait()
		if !bytes.Equal(device.contents(), make([]byte, 4096)) {
			t.Error("a part of the write was applied")
		}
	})
}
