package nbd

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/paceline-io/paceline/internal/base/bufpool"
)

const (
	// maxExtents bounds the work and the reply of one block-status request.
	maxExtents = 1024
	// maxDirect bounds a read that the reader answers itself. A larger reply may have to wait for the client, and the
	// requests behind it should not.
	maxDirect = 64 << 10
	// failureLogInterval keeps a failing device from flooding the log.
	failureLogInterval = time.Second
)

// transmission serves the requests of one connection. One goroutine reads them and hands each to a worker, which calls
// the device and writes the reply itself: one hand-off a request. Workers live as long as the connection, so their
// stacks grow once. A small read that the device has at hand needs no hand-off: the reader answers it, in one system call
// with the others that arrived together. Nor do the writes and flushes of a client that sends one at a time.
type transmission struct {
	terms
	cache   CacheReader    // the device, or nil
	lender  ZeroCopyReader // the device, or nil
	drop    func()         // cancels the requests and stops the reader
	in      *bufio.Reader
	polling *poller // under in, or nil
	out     *outbox
	log     *slog.Logger

	workers  sync.WaitGroup
	idle     chan *job  // to a worker that is free
	ended    chan error // why the last reader stopped
	watchdog watchdog   // starts another reader when this one is held up in the device

	// These belong to the reader.
	started int // workers
	serial  int // small writes and flushes in a row that each came alone

	executing   atomic.Int32 // requests that are in the device, or on their way to it
	unstarted   atomic.Int32 // requests handed to a worker that has yet to run
	lastFailure atomic.Int64 // when one was last logged, in Unix nanoseconds
}

// run returns, with nil if the client said goodbye, when every request is finished.
func (t *transmission) run(ctx context.Context) error {
	if t.cache, _ = t.device.(CacheReader); t.cache == nil {
		t.lender, _ = t.device.(ZeroCopyReader)
	}
	t.idle, t.ended = make(chan *job), make(chan error, 1)
	t.watchdog.expired = func() { t.takeOver(ctx) }
	t.read(ctx)
	err := <-t.ended
	t.out.flush()
	close(t.idle)
	t.workers.Wait()
	return err
}

// read takes requests until there are no more, or until another goroutine has become the reader.
func (t *transmission) read(ctx context.Context) {
	for {
		j, err := t.receive(ctx)
		switch {
		case err != nil && ctx.Err() != nil:
			t.ended <- ctx.Err()
			return
		case err != nil:
			t.drop()
			t.ended <- err
			return
		case j == nil:
			t.ended <- nil
			return
		case (len(j.lent) > 0 || j.payload != nil) && j.length <= maxDirect:
			t.serial = 0
			j.encodeReply(t.structured, nil)
			t.out.hold(j)
		case t.isSerial(j):
			if !t.serveInline(ctx, j) {
				return
			}
		default:
			t.handOff(ctx, j)
		}
	}
}

// handOff gives j to a worker.
func (t *transmission) handOff(ctx context.Context, j *job) {
	t.unstarted.Add(1)
	t.executing.Add(1)
	select {
	case t.idle <- j:
	default:
		if t.started < maxInFlight {
			t.started++
			t.workers.Go(func() { t.work(ctx) })
		}
		t.idle <- j
	}
}

// receive waits for a request and for room to hold it. It returns nil for a disconnect. Replies that
// were held go out before any wait.
func (t *transmission) receive(ctx context.Context) (*job, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if t.in.Buffered() < requestSize {
		if t.polling != nil {
			t.polling.answered = (t.out.held > 0 || t.serial >= serialAfter) && t.unstarted.Load() == 0
		}
		t.out.flush()
	}
	header, err := t.in.Peek(requestSize)
	if err != nil {
		return nil, err
	}
	r, err := parseRequest(header)
	if err != nil || r.command == cmdDisconnect {
		return nil, err
	}
	_, _ = t.in.Discard(requestSize)

	refusal := t.check(r)
	size := 0
	switch {
	case refusal != nil:
	case r.command == cmdRead || r.command == cmdWrite:
		size = int(r.length)
	case r.command == cmdBlockStatus:
		size = 8 * maxExtents
	}
	j := t.out.admit(size)
	j.request, j.refusal = r, refusal
	if size > 0 && r.command == cmdRead && t.lender != nil {
		if parts, ok := t.lender.Lend(ctx, j.lent, int64(r.offset), int64(size)); ok {
			j.lent = parts
			return j, nil
		}
		clear(j.lent[:cap(j.lent)])
	}
	if size > 0 {
		j.data = bufpool.Get(size)
	}
	if size > 0 && size <= maxDirect && r.command == cmdRead && t.cache != nil && t.cache.ReadCached(ctx, j.data.Bytes, int64(r.offset)) {
		j.payload = j.data.Bytes
		return j, nil
	}
	t.out.flush()

	if r.command == cmdWrite {
		if j.data != nil {
			_, err = io.ReadFull(t.in, j.data.Bytes)
		} else {
			_, err = io.CopyN(io.Discard, t.in, int64(r.length))
		}
	}
	if err != nil {
		t.out.discard(j)
		return nil, err
	}
	return j, nil
}

// check returns why a request is refused, or nil.
func (t *transmission) check(r request) error {
	var allowed uint16 = flagFUA
	switch r.command {
	case cmdWrite, cmdFlush, cmdTrim:
	case cmdRead:
		if t.structured {
			allowed |= flagDF
		}
	case cmdWriteZeroes:
		allowed |= flagNoHole
	case cmdBlockStatus:
		allowed |= flagReqOne
		if !t.allocation || r.length == 0 {
			return fmt.Errorf("block status needs a length and the context %s: %w", allocationContext, syscall.EINVAL)
		}
	default:
		return fmt.Errorf("%v is not supported: %w", r.command, syscall.EINVAL)
	}
	switch {
	case r.flags&^allowed != 0:
		return fmt.Errorf("flags %#x are not supported for %v: %w", r.flags&^allowed, r.command, syscall.EINVAL)
	case r.command == cmdRead && r.length > maxPayload:
		return fmt.Errorf("a read may have at most %d bytes: %w", maxPayload, syscall.EOVERFLOW)
	case r.command == cmdWrite && r.length > maxPayload:
		return fmt.Errorf("a write may have at most %d bytes: %w", maxPayload, syscall.EINVAL)
	case r.command == cmdFlush:
		return nil
	}
	if r.offset+uint64(r.length) > t.size { // the client may have learnt elsewhere that the device has grown
		t.size = uint64(t.device.Size())
	}
	return checkRange(r.command, r.offset, uint64(r.length), t.size)
}

func (t *transmission) work(ctx context.Context) {
	for j := range t.idle {
		t.unstarted.Add(-1)
		err := t.execute(ctx, j)
		t.executing.Add(-1)
		t.reply(ctx, j, err)
	}
}

// reply ends a job with its outcome. If that says that the device is stopping, it drops the connection instead.
func (t *transmission) reply(ctx context.Context, j *job, err error) {
	if err != nil && j.refusal == nil {
		if ctx.Err() != nil || isAny(err, context.Canceled, syscall.ESHUTDOWN) {
			t.drop()
			t.out.discard(j)
			return
		}
		t.logFailure(j.request, err)
	}
	j.encodeReply(t.structured, err)
	t.out.send(j, t.unstarted.Load() > 0)
}

// execute calls the device, and leaves in j.payload what the reply should carry.
func (t *transmission) execute(ctx context.Context, j *job) error {
	if err := cmp.Or(j.refusal, ctx.Err()); err != nil {
		return err
	}
	offset, length := int64(j.offset), int64(j.length)
	var err error
	switch {
	case j.command == cmdFlush:
		return t.device.Flush(ctx)
	case length == 0 || len(j.lent) > 0:
		return nil
	case j.command == cmdRead:
		j.payload = j.data.Bytes
		return t.device.ReadAt(ctx, j.payload, offset)
	case j.command == cmdBlockStatus:
		return t.blockStatus(ctx, j)
	case j.command == cmdWrite:
		err = t.device.WriteAt(ctx, j.data.Bytes, offset)
	default:
		err = t.device.Zero(ctx, offset, length)
	}
	if err == nil && j.flags&flagFUA != 0 {
		return t.device.Flush(ctx)
	}
	return err
}

// blockStatus describes the requested range, or as much of its start as maxExtents runs cover.
func (t *transmission) blockStatus(ctx context.Context, j *job) error {
	runs := maxExtents
	if j.flags&flagReqOne != 0 {
		runs = 1
	}
	list := j.data.Bytes[:0]
	for offset, left := int64(j.offset), int64(j.length); left > 0 && runs > 0; runs-- {
		n, zero, err := t.device.Extent(ctx, offset, left)
		if err != nil {
			return err
		}
		if n <= 0 || n > left {
			return fmt.Errorf("the device gave a run of %d bytes for a limit of %d", n, left)
		}
		var state uint32
		if zero {
			state = stateHole | stateZero
		}
		if last := len(list) - 8; last >= 0 && be.Uint32(list[last+4:]) == state {
			be.PutUint32(list[last:], be.Uint32(list[last:])+uint32(n))
		} else {
			list = be.AppendUint32(be.AppendUint32(list, uint32(n)), state)
		}
		offset, left = offset+n, left-n
	}
	j.payload = list
	return nil
}

func (t *transmission) logFailure(r request, err error) {
	now, last := time.Now().UnixNano(), t.lastFailure.Load()
	if now-last >= int64(failureLogInterval) && t.lastFailure.CompareAndSwap(last, now) {
		t.log.Warn("An NBD request failed", "command", r.command.String(), "offset", r.offset, "length", r.length, "error", err)
	}
}
