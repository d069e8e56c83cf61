package nbd

import (
	"context"
	"errors"
	"testing"
	"time"
)

func TestSettleWaitsForACancelledWrite(t *testing.T) {
	socket, disk := newSocket(t), newMemory(4096)
	caller, leave := context.WithCancel(t.Context())
	held, release := context.WithCancel(t.Context())
	disk.before = func(context.Context, command, int64) error {
		leave()
		<-held.Done()
		return nil
	}
	serve(t, socket, shelf{"disk": disk})
	client := dial(t, socket)
	if err := client.WriteAt(caller, []byte{1}, 0); !errors.Is(err, context.Canceled) {
		t.Fatalf("the write returned %v", err)
	}
	brief, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	if err := client.Settle(brief); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("with a write under way, Settle returned %v", err)
	}
	release()
	check(t, client.Settle(t.Context()))
	if disk.contents()[0] != 1 {
		t.Error("Settle returned before the write had landed")
	}
}

func TestRedialWaitsForTheServerAndChecksTheSize(t *testing.T) {
	socket := newSocket(t)
	same, other := Redial(socket, "disk", 4096, quiet), Redial(socket, "disk", 8192, quiet)
	defer same.Close()
	defer other.Close()
	written := inBackground(func() error { return same.WriteAt(t.Context(), []byte{1}, 0) })
	serve(t, socket, shelf{"disk": newMemory(4096)})
	check(t, errors.Join(<-written, same.Err()))
	if other.Flush(t.Context()) == nil || other.Err() == nil {
		t.Error("the client took a smaller export")
	}
}
