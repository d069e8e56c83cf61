package nbd

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"syscall"
	"testing"
)

// endless is a context with which the client sends its caller's own bytes.
var endless = context.Background()

// holdWrites returns a disk whose writes wait until their server stops, and a channel that tells of the first.
func holdWrites(size int) (*memory, <-chan struct{}) {
	disk, arrived := newMemory(size), make(chan struct{}, 1)
	disk.before = func(ctx context.Context, _ command, _ int64) error {
		arrived <- struct{}{}
		<-ctx.Done()
		return ctx.Err()
	}
	return disk, arrived
}

func TestUncopiedWriteIsSentAgainAfterARestart(t *testing.T) {
	t.Parallel()
	socket, payload := newSocket(t), randomBytes(1, dataPiece)
	first, arrived := holdWrites(dataPiece)
	stop := serve(t, socket, shelf{"disk": first})
	client := dial(t, socket)
	written := inBackground(func() error { return client.WriteAt(endless, payload, 0) })
	<-arrived
	stop()
	second := newMemory(dataPiece)
	serve(t, socket, shelf{"disk": second})
	check(t, <-written)
	if !bytes.Equal(second.contents(), payload) {
		t.Error("the second server has other bytes")
	}
	if err := client.WriteAt(endless, payload, 1); !errors.Is(err, syscall.ENOSPC) && !errors.Is(err, syscall.EINVAL) {
		t.Errorf("a write beyond the end returned %v", err)
	}
}

func TestUncopiedWriteEndsWithItsClient(t *testing.T) {
	t.Parallel()
	socket := newSocket(t)
	disk, arrived := holdWrites(dataPiece)
	serve(t, socket, shelf{"disk": disk})
	client := dial(t, socket)
	written := inBackground(func() error { return client.WriteAt(endless, randomBytes(1, dataPiece), 0) })
	<-arrived
	check(t, client.Close())
	if err := <-written; !errors.Is(err, fs.ErrClosed) {
		t.Errorf("the write returned %v", err)
	}
}
