package nbd

import (
	"math/bits"
	"net"
	"sync"
)

// buffer is memory for a payload, from a pool for each power of two. A new one holds stale bytes.
type buffer struct{ bytes []byte }

const smallestBufferBits = 12

var bufferPools [32]sync.Pool

func bufferBits(size int) int { return max(smallestBufferBits, bits.Len(uint(size-1))) }

// bufferCost is the memory behind a buffer of the given size.
func bufferCost(size int) int {
	if size == 0 {
		return 0
	}
	return 1 << bufferBits(size)
}

// newBuffer returns a buffer of 1 to maxPayload bytes.
func newBuffer(size int) *buffer {
	b, ok := bufferPools[bufferBits(size)].Get().(*buffer)
	if !ok {
		b = &buffer{make([]byte, bufferCost(size))}
	}
	b.bytes = b.bytes[:size]
	return b
}

func (b *buffer) release() { bufferPools[bufferBits(cap(b.bytes))].Put(b) }

// vector gathers slices for one writev, and allocates nothing once it has grown.
type vector struct {
	parts  net.Buffers
	unsent net.Buffers // WriteTo consumes its receiver, and would move a local one to the heap
}

func (v *vector) add(p []byte) {
	if len(p) > 0 {
		v.parts = append(v.parts, p)
	}
}

// writeTo writes and forgets what was added.
func (v *vector) writeTo(conn net.Conn) error {
	v.unsent = v.parts
	_, err := v.unsent.WriteTo(conn)
	clear(v.parts)
	v.parts = v.parts[:0]
	return err
}
