package mounter

import "golang.org/x/sys/unix"

const (
	// requestBufferSize has room for the largest write with its headers. The kernel refuses a smaller buffer for any request.
	requestBufferSize = maxRequest + 4096
	// maxSpareBuffers is as many as one mount's writes can hold, and one for its reader.
	maxSpareBuffers = maxBuffered/maxRequest + 1
)

// requestBuffer is memory to read requests into. Most of them fill less than a page, so it is mapped apart from the heap:
// the rest then takes no memory, and gives the garbage collector no reason to let the heap grow.
type requestBuffer struct {
	bytes  []byte
	mapped bool
}

// spareBuffers is a stack, so that the same few pages are used again.
var spareBuffers stack[*requestBuffer]

func getRequestBuffer() *requestBuffer {
	if b, ok := spareBuffers.pop(); ok {
		return b
	}
	bytes, err := unix.Mmap(-1, 0, requestBufferSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return &requestBuffer{bytes: make([]byte, requestBufferSize)}
	}
	_ = unix.Madvise(bytes, unix.MADV_NOHUGEPAGE) // or neighbours would merge, and one touch would fill two of them
	return &requestBuffer{bytes: bytes, mapped: true}
}

// release gives the buffer back. Nothing may use its memory afterwards.
func (b *requestBuffer) release() {
	if !spareBuffers.push(b, maxSpareBuffers) && b.mapped {
		_ = unix.Munmap(b.bytes) // it fails only for what was not mapped
	}
}
