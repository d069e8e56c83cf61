package nbd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/paceline-io/paceline/internal/base/bufpool"
	"github.com/paceline-io/paceline/internal/base/retry"
	"github.com/paceline-io/paceline/internal/base/wake"
)

const (
	// A large call becomes requests of at most these sizes, of which it has at most window under way.
	dataPiece  = 1 << 20
	rangePiece = 1 << 30 // for commands without a payload
	window     = 8

	// The pause before an attempt to reconnect doubles between these bounds.
	firstPause   = 8 * time.Millisecond
	longestPause = 180 * time.Millisecond

	// refusalLimit is how long calls wait for a server that has the export and refuses it.
	refusalLimit = 5 * time.Second

	// Settle looks at the queue this often, so that requests pay nothing for it.
	settlePause = time.Millisecond
)

// Client is a [Device] on an NBD server, and rides out the server's restarts: while it is away, calls wait.
//
// A call returns as soon as its context ends, and its buffer is then the caller's again. A write that was cancelled
// may or may not take effect, but never after a later request for the same bytes. An error from the server wraps a
// [syscall.Errno].
type Client struct {
	socket, export string
	size           atomic.Int64
	log            *slog.Logger
	queue          queue

	life  context.Context // its cause is the error of every call after it has ended
	end   context.CancelCauseFunc
	ended chan struct{} // no goroutine or connection is left
}

var _ Device = (*Client)(nil)

// Dial connects to a writable export on a unix socket. It tries once, within ctx, which has no bearing on the client
// afterwards. The error wraps [fs.ErrNotExist] only if the server does not know the export.
//
// From then on the client reconnects for as long as it takes. It gives up, and fails every call, only if the server
// comes back without the export or with a smaller one. If the server lists the export and keeps refusing it, calls
// fail for as long as that lasts.
func Dial(ctx context.Context, socket, export string, log *slog.Logger) (*Client, error) {
	l, err := connect(ctx, socket, export)
	if err != nil {
		return nil, fmt.Errorf("connecting to NBD export %q: %w", export, err)
	}
	c := newClient(socket, export, l.size, log)
	go c.run(l)
	return c, nil
}

// Redial returns at once a client that carries on from another, whose export had the given size. It connects as that one
// would have reconnected. Make no call until the other has none left and [Client.Settle] has returned for it.
func Redial(socket, export string, size int64, log *slog.Logger) *Client {
	c := newClient(socket, export, size, log)
	go c.run(nil)
	return c
}

func newClient(socket, export string, size int64, log *slog.Logger) *Client {
	c := &Client{socket: socket, export: export, log: log.With("export", export), ended: make(chan struct{})}
	c.size.Store(size)
	c.queue.changed = make(chan struct{}, 1)
	c.life, c.end = context.WithCancelCause(context.Background())
	return c
}

// Settle waits until no request that was made before it can still take effect, cancelled ones included.
func (c *Client) Settle(ctx context.Context) error {
	for last := c.queue.lastCookie(); c.queue.holdsUpTo(last); {
		select {
		case <-time.After(settlePause):
		case <-c.ended:
			return nil
		case <-ctx.Done():
			return fmt.Errorf("NBD export %q has requests unanswered: %w", c.export, ctx.Err())
		}
	}
	return nil
}

// Err returns why the client has ended for good, or nil.
func (c *Client) Err() error { return context.Cause(c.life) }

// Close disconnects, without a flush. Calls under way and later ones fail with an error that wraps [fs.ErrClosed].
func (c *Client) Close() error {
	c.end(fs.ErrClosed)
	<-c.ended
	return nil
}

// Size returns the size of the export in bytes, as of the last connection or [Client.Refresh].
func (c *Client) Size() int64 { return c.size.Load() }

// Refresh learns whether the export has grown. NBD cannot announce that, so it asks once, on a connection of its own. The
// server must then serve the new bytes on the connections that it has, as [Serve] does.
func (c *Client) Refresh(ctx context.Context) error {
	if err := c.Err(); err != nil {
		return err
	}
	l, err := openLink(ctx, c.socket, c.export, (*link).inquire)
	if err != nil {
		return fmt.Errorf("asking for the size of NBD export %q: %w", c.export, err)
	}
	_ = l.conn.Close()
	c.growTo(l.size)
	return nil
}

func (c *Client) growTo(size int64) {
	for known := c.Size(); size > known && !c.size.CompareAndSwap(known, size); {
		known = c.Size()
	}
}

// ReadAt fills p from the export.
func (c *Client) ReadAt(ctx context.Context, p []byte, off int64) error {
	return c.split(ctx, cmdRead, p, off, int64(len(p)))
}

// WriteAt writes p to the export.
func (c *Client) WriteAt(ctx context.Context, p []byte, off int64) error {
	if ctx.Done() == nil && len(p) > 0 && len(p) <= dataPiece && off >= 0 {
		return c.describe(cmdWrite, c.writeWithoutCopy(ctx, p, off))
	}
	return c.split(ctx, cmdWrite, p, off, int64(len(p)))
}

// writeWithoutCopy sends p itself, for a caller whose context never ends.
func (c *Client) writeWithoutCopy(ctx context.Context, p []byte, off int64) error {
	if err := cmp.Or(checkRange(cmdWrite, uint64(off), uint64(len(p)), uint64(c.Size())), c.Err()); err != nil {
		return err
	}
	call := &call{request: request{command: cmdWrite, offset: uint64(off), length: uint32(len(p))}, payload: p, done: make(chan struct{})}
	c.queue.submit(call)
	err := c.wait(ctx, call)
	// A server that reports success has read the payload. After an error, the sender may still be at it.
	for err != nil && call.sending.Load() {
		time.Sleep(settlePause)
	}
	return err
}

// Zero makes a range read as zeros, and lets the server free it.
func (c *Client) Zero(ctx context.Context, off, n int64) error {
	return c.split(ctx, cmdWriteZeroes, nil, off, n)
}

// Flush makes durable every write that has returned.
func (c *Client) Flush(ctx context.Context) error {
	_, err := c.do(ctx, request{command: cmdFlush})
	return c.describe(cmdFlush, err)
}

// Extent describes the run at off. On a server without block status, no run is known to be zeros.
func (c *Client) Extent(ctx context.Context, off, limit int64) (n int64, zero bool, err error) {
	if off < 0 || off >= c.Size() || limit <= 0 {
		return 0, false, c.describe(cmdBlockStatus, fmt.Errorf("no run of up to %d bytes at %d: %w", limit, off, syscall.EINVAL))
	}
	length := uint32(min(limit, c.Size()-off, rangePiece))
	call, err := c.do(ctx, request{command: cmdBlockStatus, flags: flagReqOne, offset: uint64(off), length: length})
	if err != nil {
		return 0, false, c.describe(cmdBlockStatus, err)
	}
	return int64(call.run), call.zero, nil
}

func (c *Client) describe(cmd command, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%v on NBD export %q: %w", cmd, c.export, err)
}

func (c *Client) do(ctx context.Context, r request) (*call, error) {
	call, err := c.start(ctx, r, nil)
	if err != nil {
		return nil, err
	}
	return call, c.wait(ctx, call)
}

// split carries out a command on a range of any length. p holds the range's bytes, if the command has any.
func (c *Client) split(ctx context.Context, cmd command, p []byte, off, n int64) error {
	if off < 0 || n < 0 {
		return c.describe(cmd, fmt.Errorf("%d bytes at %d: %w", n, off, syscall.EINVAL))
	}
	err := checkRange(cmd, uint64(off), uint64(n), uint64(c.Size()))
	piece := int64(dataPiece)
	if cmd == cmdWriteZeroes {
		piece = rangePiece
	}
	var calls [window]*call
	var started, finished int64 // pieces
	for err == nil && finished*piece < n {
		if at := started * piece; at < n && started-finished < window {
			r := request{command: cmd, offset: uint64(off + at), length: uint32(min(piece, n-at))}
			var payload []byte
			if cmd == cmdWrite {
				payload = p[at:][:r.length]
			}
			if calls[started%window], err = c.start(ctx, r, payload); err == nil {
				started++
			}
			continue
		}
		call := calls[finished%window]
		if err = c.wait(ctx, call); err == nil {
			if cmd == cmdRead {
				copy(p[finished*piece:], call.data.Bytes)
			}
			call.recycle()
		}
		finished++
	}
	for ; finished < started; finished++ {
		c.queue.abandon(calls[finished%window])
	}
	return c.describe(cmd, err)
}

// start queues a request with a copy of its payload.
func (c *Client) start(ctx context.Context, r request, payload []byte) (*call, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if c.life.Err() != nil {
		return nil, context.Cause(c.life)
	}
	call := &call{request: r, done: make(chan struct{})}
	if len(payload) > 0 {
		call.data = bufpool.Get(len(payload))
		call.payload = call.data.Bytes
		copy(call.payload, payload)
	}
	c.queue.submit(call)
	return call, nil
}

func (c *Client) wait(ctx context.Context, call *call) error {
	select {
	case <-call.done:
		return call.err
	case <-ctx.Done():
		c.queue.abandon(call)
		return ctx.Err()
	case <-c.life.Done():
		c.queue.abandon(call)
		return context.Cause(c.life)
	}
}

// run uses one link after another until the client ends. It makes the first too, if l is nil.
func (c *Client) run(l *link) {
	defer close(c.ended)
	pauses := retry.Jittered(firstPause, longestPause)
	if l == nil {
		l = c.relink(0, pauses.NextBackOff)
	}
	for pauses.Reset(); l != nil; {
		err := l.carry(c.life, &c.queue)
		if c.life.Err() != nil {
			return
		}
		lost := time.Now()
		c.log.Warn("Lost the NBD server; requests wait for it", "unanswered", c.queue.rewind(), "error", err)
		if l.answered {
			pauses.Reset()
		}
		l = c.relink(pauses.NextBackOff(), pauses.NextBackOff)
		if l != nil {
			c.log.Info("The NBD server is back", "after", time.Since(lost))
		}
	}
}

// relink returns a new link, or ends the client and returns nil. It pauses before each attempt.
func (c *Client) relink(pause time.Duration, nextPause func() time.Duration) *link {
	l, err := c.reconnect(pause, nextPause)
	if err != nil {
		if c.life.Err() == nil {
			c.log.Error("Gave up on the NBD export", "error", err)
		}
		c.end(err)
	}
	return l
}

func (c *Client) reconnect(pause time.Duration, nextPause func() time.Duration) (*link, error) {
	var refusedSince time.Time
	for reported := ""; ; pause = nextPause() {
		if !wake.Sleep(c.life, pause) {
			return nil, context.Cause(c.life)
		}

		known := c.Size() // Refresh may learn of growth that follows the handshake
		l, err := connect(c.life, c.socket, c.export)
		// A process that waits for a FUSE request cannot be killed, so nothing may wait for a volume that will not open.
		var refused *refusal
		switch {
		case !errors.As(err, &refused) || !refused.listed:
			refusedSince = time.Time{}
			c.queue.setFailure(nil)
		case refusedSince.IsZero():
			refusedSince = time.Now()
		case time.Since(refusedSince) > refusalLimit:
			c.queue.setFailure(err)
		}
		switch {
		case err == nil && l.size >= known:
			c.growTo(l.size)
			return l, nil
		case err == nil:
			_ = l.conn.Close()
			return nil, fmt.Errorf("the server came back with an export of %d bytes instead of %d", l.size, known)
		case errors.Is(err, fs.ErrNotExist):
			return nil, fmt.Errorf("the server came back without the export: %w", err)
		case err.Error() != reported:
			reported = err.Error()
			c.log.Info("Still waiting for the NBD server", "error", err)
		}
	}
}
