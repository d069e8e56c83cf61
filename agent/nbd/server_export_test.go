package nbd

import (
	"context"
	"net"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/paceline-io/paceline/internal/testenv"
)

func TestReadOnlyExportsKeepTheFastPaths(t *testing.T) {
	exports := shelf{"cached": cacheReader{newMemory(4096), new(atomic.Int64)}, "lent": lender{newMemory(4096)}, "plain": newMemory(4096)}
	for name := range exports {
		device, err := oneExport{exports, name, true}.Export("")
		check(t, err)
		_, cached := device.(CacheReader)
		_, lent := device.(ZeroCopyReader)
		if !isReadOnly(device) || cached != (name == "cached") || lent != (name == "lent") {
			t.Errorf("%s: read-only %t, CacheReader %t, ZeroCopyReader %t", name, isReadOnly(device), cached, lent)
		}
	}
}

// backlog is a listener with connections that wait to be accepted.
type backlog struct {
	net.Listener
	waiting chan net.Conn
	ctx     context.Context
}

func (backlog) Close() error { return nil }

func (b backlog) Accept() (net.Conn, error) {
	select {
	case conn := <-b.waiting:
		return conn, nil
	case <-b.ctx.Done():
		return nil, net.ErrClosed
	}
}

func TestConnectionsBeyondTheLimitWait(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		const surplus = 3
		ctx, stop := context.WithCancel(t.Context())
		l := backlog{waiting: make(chan net.Conn, exportConnections+surplus), ctx: ctx}
		var clients []net.Conn
		for range cap(l.waiting) {
			near, far := net.Pipe()
			clients = append(clients, near)
			l.waiting <- far
		}
		served := inBackground(func() error { return ServeExport(ctx, l, shelf{"disk": newMemory(4096)}, "disk", false, quiet) })
		for closed := range 2 {
			synctest.Wait()
			if len(l.waiting) != surplus-closed {
				t.Errorf("%d connections wait after %d have ended, want %d", len(l.waiting), closed, surplus-closed)
			}
			check(t, clients[closed].Close())
		}
		stop()
		check(t, <-served)
	})
}
