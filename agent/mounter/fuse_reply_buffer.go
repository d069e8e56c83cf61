package mounter

import (
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/internal/base/bufpool"
)

const (
	hugePage = 2 << 20
	// hugeBuffers is how many of the longest replies have memory in huge pages. The kernel pins each page of a reply by
	// itself, and finds them sooner there.
	hugeBuffers = 6
)

// spareHugeBuffers is a stack, so that a processor tends to get the buffer that its cache holds.
var spareHugeBuffers = sync.OnceValue(func() *stack[[]byte] {
	spare := new(stack[[]byte])
	memory, err := unix.Mmap(-1, 0, hugeBuffers*maxRequest+hugePage, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return spare
	}
	_ = unix.Madvise(memory, unix.MADV_HUGEPAGE) // it is only advice
	memory = memory[-uintptr(unsafe.Pointer(&memory[0]))%hugePage:]
	for i := range hugeBuffers {
		spare.push(memory[i*maxRequest:][:maxRequest:maxRequest], hugeBuffers)
	}
	return spare
})

// withReplyBuffer calls use with n bytes of memory, which hold anything.
func withReplyBuffer(n int, use func([]byte)) {
	if n > maxRequest/2 && n <= maxRequest {
		if huge, ok := spareHugeBuffers().pop(); ok {
			defer spareHugeBuffers().push(huge, hugeBuffers)
			use(huge[:n])
			return
		}
	}
	data := bufpool.Get(n)
	defer data.Release()
	use(data.Bytes)
}
