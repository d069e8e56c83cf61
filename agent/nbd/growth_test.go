package nbd

import (
	"errors"
	"sync/atomic"
	"syscall"
	"testing"
)

// growing shows as much of its memory as size says.
type growing struct {
	*memory
	size atomic.Int64
}

func (g *growing) Size() int64 { return g.size.Load() }

func TestClientFollowsADeviceThatGrows(t *testing.T) {
	socket, disk, ctx := newSocket(t), &growing{memory: newMemory(16384)}, t.Context()
	disk.size.Store(4096)
	stop := serve(t, socket, shelf{"disk": disk})
	client := dial(t, socket)
	wantSize := func(size int64) {
		t.Helper()
		check(t, client.WriteAt(ctx, []byte{7}, size-1))
		if err := client.WriteAt(ctx, []byte{7}, size); client.Size() != size || disk.contents()[size-1] != 7 || !errors.Is(err, syscall.ENOSPC) {
			t.Errorf("the client has %d bytes instead of %d, and a write beyond gives %v", client.Size(), size, err)
		}
	}

	disk.size.Store(8192)
	wantSize(4096)
	check(t, client.Refresh(ctx))
	wantSize(8192)

	stop()
	if client.Refresh(ctx) == nil {
		t.Error("a server that is away told the size")
	}
	disk.size.Store(16384)
	serve(t, socket, shelf{"disk": disk})
	check(t, client.Flush(ctx))
	wantSize(16384)

	disk.size.Store(512)
	check(t, client.Refresh(ctx))
	if client.Size() != 16384 {
		t.Errorf("the client has shrunk to %d bytes", client.Size())
	}
}
