package mounter

import (
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// directWrites are the writes with O_DIRECT that are under way.
//
// The kernel drops the cached pages of such a write before it sends it. Many versions do not drop them again when it has
// ended, above all if it is asynchronous. A buffered read in between would then put the old bytes in the page cache to
// stay, so it waits for the write. One that the kernel sends ahead of the write cannot be told from a harmless one. The
// next open mends that.
type directWrites []*directWrite

type directWrite struct {
	start, end uint64
	done       chan struct{}
}

// note remembers a request if it is a direct write, until finished is called. Any goroutine may call that.
func (d *directWrites) note(request []byte) (finished func()) {
	in := view[fuse.WriteIn](request)
	if in.Opcode != opWrite || in.Flags&unix.O_DIRECT == 0 {
		return func() {}
	}
	write := &directWrite{start: in.Offset, end: in.Offset + uint64(in.Size), done: make(chan struct{})}
	*d = append(slices.DeleteFunc(*d, (*directWrite).finished), write)
	return func() { close(write.done) }
}

// before returns the writes that a read must wait for.
func (d *directWrites) before(in *fuse.ReadIn) (writes []*directWrite) {
	if in.Flags&unix.O_DIRECT != 0 {
		return nil
	}
	*d = slices.DeleteFunc(*d, (*directWrite).finished)
	for _, write := range *d {
		if write.start < in.Offset+uint64(in.Size) && in.Offset < write.end {
			writes = append(writes, write)
		}
	}
	return writes
}

func (w *directWrite) finished() bool {
	select {
	case <-w.done:
		return true
	default:
		return false
	}
}
