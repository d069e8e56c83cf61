// Package bufpool reuses the memory of payloads. Fresh memory has to be cleared and faulted in, which costs as much as
// filling it.
package bufpool

import (
	"math/bits"
	"sync"
)

// Buffer is memory from a pool for each power of two. A new one holds stale bytes.
type Buffer struct{ Bytes []byte }

const (
	smallestBits = 12
	// A buffer of 1<<slackBits bytes or more has slack beyond its size, which lets a decompressor copy in whole words.
	slackBits, slack = 16, 64
)

var pools [32]sync.Pool

func class(size int) int { return max(smallestBits, bits.Len(uint(max(size, 1)-1))) }

func capacity(class int) int {
	if class < slackBits {
		return 1 << class
	}
	return 1<<class + slack
}

// Cost returns the memory behind a buffer of the given size. An empty payload needs no buffer, and costs nothing.
func Cost(size int) int {
	if size == 0 {
		return 0
	}
	return 1 << class(size)
}

// Get returns a buffer of up to 2 GiB.
func Get(size int) *Buffer {
	b, ok := pools[class(size)].Get().(*Buffer)
	if !ok {
		b = &Buffer{make([]byte, capacity(class(size)))}
	}
	b.Bytes = b.Bytes[:size]
	return b
}

// Release gives the buffer back. Nothing may use its memory afterwards.
func (b *Buffer) Release() { pools[class(cap(b.Bytes)-slack)].Put(b) }
