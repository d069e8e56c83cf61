package mounter

import (
	"errors"
	"runtime"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/internal/bufpool"
)

// pollFor is how long the reader keeps asking for the next request before it sleeps. Waking a thread takes longer than
// answering a hit does, so a guest that waits for each reply would spend most of its time on that.
const pollFor = 30 * time.Microsecond

// yieldAfter is how many requests in a row the reader takes before it yields once. Its thread may be the one that was
// waiting for all the process's descriptors, and yielding wakes another to do so. Go's monitor would take up to 10 ms.
const yieldAfter = 8

// requestBuffer has room for the largest write with its headers. The kernel refuses a smaller one for any request.
type requestBuffer [maxRequest + 4096]byte

var requestBuffers = sync.Pool{New: func() any { return new(requestBuffer) }}

// requestReader reads a mount's requests. It holds a buffer only while it is awake, so an idle mount costs no memory.
// It polls only after a hit, and only while requests follow their replies within pollFor.
type requestReader struct {
	kernel syscall.RawConn
	// answered is set by the caller if it has answered the last request itself.
	answered bool
	brisk    bool
	run      int // requests since it last slept

	attempt func(fd uintptr) bool // r.try, made once
	buffer  *requestBuffer
	began   time.Time
	n       int
	err     error
}

func newRequestReader(kernel syscall.RawConn) *requestReader {
	r := &requestReader{kernel: kernel}
	r.attempt = r.try
	return r
}

// next returns a request, which is valid until the next call.
func (r *requestReader) next() ([]byte, error) {
	if r.run++; r.run == yieldAfter {
		runtime.Gosched()
	}
	r.began = time.Now()
	if err := r.kernel.Read(r.attempt); err != nil {
		// The poller has seen the mount end, and reading tells how.
		if closed := r.kernel.Control(func(fd uintptr) { r.try(fd) }); closed != nil || errors.Is(r.err, unix.EAGAIN) {
			return nil, err
		}
	}
	if r.err != nil {
		return nil, r.err
	}
	r.brisk, r.answered = time.Since(r.began) < 2*pollFor, false
	return r.buffer[:r.n], nil
}

// try reports false to sleep until there is a request.
func (r *requestReader) try(fd uintptr) bool {
	if r.buffer == nil {
		r.buffer = requestBuffers.Get().(*requestBuffer)
	}
	for {
		r.n, r.err = unix.Read(int(fd), r.buffer[:])
		switch {
		case errors.Is(r.err, unix.EINTR) || errors.Is(r.err, unix.ENOENT): // the latter for a request that was withdrawn
		case !errors.Is(r.err, unix.EAGAIN):
			return true
		case !r.brisk || !r.answered || time.Since(r.began) > pollFor:
			requestBuffers.Put(r.buffer)
			r.buffer, r.run = nil, 0
			return false
		}
	}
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
	return request, func() { requestBuffers.Put(buffer) }
}
