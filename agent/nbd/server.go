package nbd

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"net"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/semaphore"
)

const acceptPause = 100 * time.Millisecond

// Serve answers the clients of l until ctx ends or l fails, and closes l. It then cancels the requests under way, and
// returns once no call to a device is left: nil if ctx ended, otherwise the listener's error.
//
// A request that the shutdown interrupts gets no reply, so that a client that reconnects sends it again.
func Serve(ctx context.Context, l net.Listener, exports Exports, log *slog.Logger) error {
	return serveAtMost(ctx, l, math.MaxInt64, exports, log)
}

// serveAtMost is Serve with a limit on the connections that are open at a time.
func serveAtMost(ctx context.Context, l net.Listener, limit int64, exports Exports, log *slog.Logger) error {
	var connections sync.WaitGroup
	defer connections.Wait()
	defer l.Close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { _ = l.Close() })

	shared, free := semaphore.NewWeighted(sharedBuffered), semaphore.NewWeighted(limit)
	for free.Acquire(ctx, 1) == nil {
		conn, err := l.Accept()
		if err == nil {
			connections.Go(func() {
				defer free.Release(1)
				serveConn(ctx, conn, exports, shared, log)
			})
			continue
		}
		free.Release(1)
		var pause <-chan time.Time
		switch {
		case ctx.Err() != nil:
		case isAny(err, syscall.EMFILE, syscall.ENFILE, syscall.ENOBUFS, syscall.ENOMEM):
			log.Warn("Cannot accept NBD connections for now", "error", err)
			pause = time.After(acceptPause)
		default:
			return fmt.Errorf("accepting NBD connections: %w", err)
		}
		select {
		case <-ctx.Done():
			return nil
		case <-pause:
		}
	}
	return nil
}

// serveConn closes conn only after the last of its calls to the device has returned. Clients rely on that: once they
// see the end of a connection, no write of it can land on top of a later one.
func serveConn(server context.Context, conn net.Conn, exports Exports, shared *semaphore.Weighted, log *slog.Logger) {
	defer conn.Close()
	ctx, drop := context.WithCancel(server)
	defer drop()
	widenSendBuffer(conn)
	_ = conn.SetDeadline(time.Now().Add(handshakeTimeout))
	defer context.AfterFunc(ctx, func() {
		_ = conn.SetReadDeadline(time.Now())
		_ = conn.SetWriteDeadline(time.Now().Add(closeGrace))
	})()

	in, polling := bufio.NewReaderSize(conn, readBufferSize), newPoller(conn)
	if polling != nil {
		in.Reset(polling)
	}
	n := negotiation{ctx: ctx, in: in, out: bufio.NewWriter(conn), exports: exports}
	err := n.run()
	if err == nil {
		// This may undo the deadlines set above, but then ctx has ended and nothing is read or written.
		_ = conn.SetDeadline(time.Time{})
		log = log.With("export", n.name)
		t := transmission{terms: n.terms, drop: drop, in: in, polling: polling, log: log, out: newOutbox(conn, drop, shared)}
		err = t.run(ctx)
	}
	if err != nil && server.Err() == nil && !isAny(err, errLeft, context.Canceled, io.EOF, syscall.ECONNRESET, syscall.EPIPE) {
		log.Warn("Dropped an NBD client", "error", err)
	}
}

// widenSendBuffer lets a large payload leave in fewer turns, as far as the system allows.
func widenSendBuffer(conn net.Conn) {
	if unix, ok := conn.(*net.UnixConn); ok {
		_ = unix.SetWriteBuffer(2 << 20)
	}
}

func isAny(err error, targets ...error) bool {
	for _, target := range targets {
		if errors.Is(err, target) {
			return true
		}
	}
	return false
}
