package mounter

import (
	"errors"
	"runtime"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/internal/base/bufpool"
	"github.com/paceline-io/paceline/internal/base/busypoll"
)

// busyAfter is how often the reader goes for a request without sleeping before it counts as busy. It then suspends its watch.
// It also yields once, since its thread may be the one that was waiting for all the process's descriptors, and yielding
// wakes another to do so. Go's monitor would take up to 10 ms.
const busyAfter = 8

// errInterrupted takes the place of a request while the watch is interrupted.
var errInterrupted = errors.New("interrupted")

// requestReader reads a mount's requests. It holds a buffer only while it is awake, so an idle mount costs no memory.
type requestReader struct {
	device int
	watch  *deviceWatch
	wait   busypoll.Wait
	run    int // counts up to busyAfter and beyond

	attempt func(uintptr) bool // r.tryOrRest, made once
	buffer  *requestBuffer
	n       int
	err     error
}

func newRequestReader(device int, watch *deviceWatch) *requestReader {
	r := &requestReader{device: device, watch: watch}
	r.attempt = r.tryOrRest
	return r
}

// take reads a request if there is one, and reports whether there was.
func (r *requestReader) take() bool {
	r.count()
	return r.try()
}

// await reads a request, and waits for one if need be. It may poll if the caller has answered the last one itself.
func (r *requestReader) await(answered bool) {
	r.count()
	r.wait.Begin(answered)
	defer r.wait.End()
	for !r.try() {
		if !r.wait.Again() {
			r.watch.until(r.attempt)
			return
		}
	}
}

// current returns the request that was read last. It is valid until the next is.
func (r *requestReader) current() ([]byte, error) {
	if r.err != nil {
		return nil, r.err
	}
	return r.buffer.bytes[:r.n], nil
}

func (r *requestReader) count() {
	if r.run++; r.run == busyAfter {
		r.watch.suspend()
		runtime.Gosched()
	}
}

// try reports false if there is neither a request nor an error.
func (r *requestReader) try() bool {
	if r.watch.interrupted.Load() {
		r.err = errInterrupted
		return true
	}
	if r.buffer == nil {
		r.buffer = getRequestBuffer()
	}
	for {
		r.n, r.err = unix.Read(r.device, r.buffer.bytes)
		if !errors.Is(r.err, unix.EINTR) && !errors.Is(r.err, unix.ENOENT) { // the latter for a request that was withdrawn
			return !errors.Is(r.err, unix.EAGAIN)
		}
	}
}

// tryOrRest is try before a sleep.
func (r *requestReader) tryOrRest(uintptr) bool {
	if r.try() {
		return true
	}
	r.rest()
	return false
}

// rest gives up the buffer, and with it the last request.
func (r *requestReader) rest() {
	if r.buffer != nil {
		r.buffer.release()
	}
	r.buffer, r.run = nil, 0
}

// keep returns the last request in memory that stays valid until release is called.
func (r *requestReader) keep(request []byte) (kept []byte, release func()) {
	if len(request) <= maxInline {
		small := bufpool.Get(len(request))
		copy(small.Bytes, request)
		return small.Bytes, small.Release
	}
	buffer := r.buffer
	r.buffer = nil
	return request, buffer.release
}
