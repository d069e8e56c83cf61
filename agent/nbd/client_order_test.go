package nbd

import (
	"bytes"
	"context"
	"errors"
	"net"
	"slices"
	"sync/atomic"
	"testing"
	"time"
)

// The device holds up the first request, whose caller leaves and reuses its buffer.
func TestCancelledCallsLeaveNoTrace(t *testing.T) {
	for _, first := range []command{cmdRead, cmdWrite} {
		socket, device := newSocket(t), newMemory(4096)
		ctx, cancel := context.WithCancel(t.Context())
		gate := make(chan struct{})
		var arrived atomic.Bool
		device.before = func(context.Context, command, int64) error {
			if !arrived.Swap(true) {
				cancel()
				<-gate
			}
			return nil
		}
		stop := serve(t, socket, shelf{"disk": device})
		client := dial(t, socket)

		p := []byte("old")
		if err := client.split(ctx, first, p, 0, 3); !errors.Is(err, context.Canceled) {
			t.Errorf("%v: got %v", first, err)
		}
		copy(p, "own")
		newer, err := client.start(t.Context(), request{command: cmdWrite, length: 3}, []byte("new"))
		check(t, err)
		select {
		case <-newer.done:
		case <-time.After(50 * time.Millisecond): // its chance to overtake
		}
		close(gate)
		check(t, client.wait(t.Context(), newer))
		check(t, client.Close())
		stop()
		if got := string(device.contents()[:3]); got != "new" || string(p) != "own" {
			t.Errorf("%v: the device holds %q and the buffer %q", first, got, p)
		}
	}
}

func TestQueueKeepsOrderAcrossConnections(t *testing.T) {
	q := queue{changed: make(chan struct{}, 1)}
	submit := func(cmd command, offset uint64) *call {
		c := &call{request: request{command: cmd, offset: offset, length: 10}, done: make(chan struct{})}
		q.submit(c)
		return c
	}
	expect := func(want ...*call) {
		t.Helper()
		if got := q.take(nil); !slices.Equal(got, want) {
			t.Fatalf("sent %d calls, want %d, or in another order", len(got), len(want))
		}
	}
	a, b, c, d := submit(cmdWrite, 0), submit(cmdRead, 10), submit(cmdWrite, 20), submit(cmdWrite, 30)
	expect(a, b, c, d)
	overlapping, behind := submit(cmdWriteZeroes, 9), submit(cmdRead, 100)
	expect()
	q.answer(c)
	q.abandon(d)
	q.rewind()
	expect(a, b)
	q.abandon(a)
	expect()
	q.answer(a)
	expect(overlapping, behind)

	for range 2 * maxInFlight {
		submit(cmdRead, 100)
	}
	if q.take(nil); len(q.sent) != maxInFlight {
		t.Errorf("%d calls are in flight", len(q.sent))
	}
}

// The server holds a write and breaks the protocol. A new connection could race with that write.
func TestClientReconnectsOnlyAfterTheServerHasClosed(t *testing.T) {
	socket := newSocket(t)
	l, err := net.Listen("unix", socket)
	check(t, err)
	defer l.Close()
	var client *Client
	dialled := inBackground(func() (err error) {
		client, err = Dial(t.Context(), socket, "disk", quiet)
		return err
	})
	first := acceptWire(t, l)
	check(t, <-dialled)
	defer client.Close()

	written := inBackground(func() error { return client.WriteAt(t.Context(), []byte("x"), 0) })
	sent := first.read(requestSize + 1)
	first.write(make([]byte, simpleReplySize))
	first.read(requestSize) // the disconnect
	first.expectEnd()
	check(t, l.(*net.UnixListener).SetDeadline(time.Now().Add(10*firstPause)))
	if _, err := l.Accept(); err == nil {
		t.Fatal("the client connected again too early")
	}
	check(t, l.(*net.UnixListener).SetDeadline(time.Time{}))
	check(t, first.conn.Close())

	second := acceptWire(t, l)
	defer second.conn.Close()
	if again := second.read(requestSize + 1); !bytes.Equal(again, sent) {
		t.Errorf("sent %x and then %x", sent, again)
	}
	second.write(simpleBytes(0))
	check(t, <-written)
}
