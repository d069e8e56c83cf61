package nbd

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/paceline-io/paceline/internal/bufpool"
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
// with the others that arrived together.
type transmission struct {
	terms
	cache   CacheReader // the device, or nil
	lender  Lender      // the device, or nil
	drop    func()      // cancels the requests and stops the reader
	in      *bufio.Reader
	polling *poller // under in, or nil
	out     *outbox
	log     *slog.Logger

	unstarted   atomic.Int32 // requests handed to a worker that has yet to run
	lastFailure atomic.Int64 // when one was last logged, in Unix nanoseconds
}

// run returns, with nil if the client said goodbye, when every request is finished.
func (t *transmission) run(ctx context.Context) error {
	var workers sync.WaitGroup
	defer workers.Wait()
	idle := make(chan *job)
	defer close(idle)
	defer t.out.flush()
	if t.cache, _ = t.device.(CacheReader); t.cache == nil {
		t.lender, _ = t.device.(Lender)
	}

	for started := 0; ; {
		j, err := t.receive(ctx)
		if err != nil {
			if ctx.Err() != nil {
				return ctx.Err()
			}
			t.drop()
			return err
		}
		if j == nil {
			return nil
		}
		if (len(j.lent) > 0 || j.payload != nil) && j.length <= maxDirect {
			j.encodeReply(t.structured, nil)
			t.out.hold(j)
			continue
		}
		t.unstarted.Add(1)
		select {
		case idle <- j:
		default:
			if started < maxInFlight {
				started++
				workers.Go(func() { t.work(ctx, idle) })
			}
			idle <- j
		}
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
			t.polling.answered = t.out.held > 0 && t.unstarted.Load() == 0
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
	return checkRange(r.command, r.offset, uint64(r.length), t.size)
}

func (t *transmission) work(ctx context.Context, jobs <-chan *job) {
	for j := range jobs {
		t.unstarted.Add(-1)
		err := j.refusal
		if err == nil {
			err = t.execute(ctx, j)
			if err != nil && (ctx.Err() != nil || isAny(err, context.Canceled, syscall.ESHUTDOWN)) {
				t.drop()
				t.out.discard(j)
				continue
			}
			if err != nil {
				t.logFailure(j.request, err)
			}
		}
		j.encodeReply(t.structured, err)
		t.out.send(j, t.unstarted.Load() > 0)
	}
}

// execute calls the device, and leaves in j.payload what the reply should carry.
func (t *transmission) execute(ctx context.Context, j *job) error {
	if err := ctx.Err(); err != nil {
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
