package disk

import (
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"slices"
	"syscall"
)

const (
	pageSize = 4096
	// maxVersions bounds the earlier values kept of an unsynced page: the durable one and the latest few.
	maxVersions = 4
)

// page is never changed once it is in a file. Nil is a page of zeros.
type page [pageSize]byte

var zeroPage page

func (p *page) bytes() []byte {
	if p == nil {
		return zeroPage[:]
	}
	return p[:]
}

// content is the data of a file in Memory. Pages hold zeros beyond size.
type content struct {
	size, durableSize int64
	pages             map[int64]*page
	// earlier holds the past values of each page changed since the last sync, starting with the durable one.
	earlier map[int64][]*page
}

func newContent() *content { return &content{pages: map[int64]*page{}} }

func (c *content) set(index int64, p *page) {
	if p != nil && *p == zeroPage {
		p = nil
	}
	old := c.pages[index]
	if p == old {
		return
	}
	if c.earlier == nil {
		c.earlier = map[int64][]*page{}
	}
	versions := c.earlier[index]
	if len(versions) == maxVersions {
		versions = slices.Delete(versions, 1, 2)
	}
	c.earlier[index] = append(versions, old)
	if p == nil {
		delete(c.pages, index)
	} else {
		c.pages[index] = p
	}
}

func (c *content) write(data []byte, off int64) {
	for len(data) > 0 {
		p := new(page)
		copy(p[:], c.pages[off/pageSize].bytes())
		n := copy(p[off%pageSize:], data)
		c.set(off/pageSize, p)
		data, off = data[n:], off+int64(n)
		c.size = max(c.size, off)
	}
}

// writeDurably also puts data in every value that a crash could bring back.
func (c *content) writeDurably(data []byte, off int64) {
	c.write(data, off)
	for len(data) > 0 {
		for i, earlier := range c.earlier[off/pageSize] {
			p := new(page)
			copy(p[:], earlier.bytes())
			copy(p[off%pageSize:], data)
			c.earlier[off/pageSize][i] = p
		}
		n := min(int64(len(data)), pageSize-off%pageSize)
		data, off = data[n:], off+n
	}
}

// zero clears [off, end) in time bounded by both the range and the file's data.
func (c *content) zero(off, end int64) {
	clearPage := func(index int64) {
		from, to := max(off-index*pageSize, 0), min(end-index*pageSize, pageSize)
		if old := c.pages[index]; old != nil && from < to {
			p := *old
			clear(p[from:to])
			c.set(index, &p)
		}
	}
	if (end-off)/pageSize > int64(len(c.pages)) {
		for index := range c.pages {
			clearPage(index)
		}
		return
	}
	for index := off / pageSize; index*pageSize < end; index++ {
		clearPage(index)
	}
}

func (c *content) truncate(size int64) {
	c.zero(size, c.size)
	c.size = size
}

func (c *content) sync() { c.durableSize, c.earlier = c.size, nil }

func (c *content) crash(random *rand.Rand) {
	// Both extremes matter: losing everything finds a missing sync, and losing little finds misplaced trust in order.
	loss := []float64{0, 0.02, 0.2, 0.5, 1}[random.IntN(5)]
	for _, index := range slices.Sorted(maps.Keys(c.earlier)) {
		versions := c.earlier[index]
		p := new(page)
		for at := 0; at < pageSize; at += SectorSize {
			survivor := c.pages[index]
			if loss == 1 {
				survivor = versions[0]
			} else if random.Float64() < loss {
				survivor = versions[random.IntN(len(versions))]
			}
			copy(p[at:at+SectorSize], survivor.bytes()[at:])
		}
		c.set(index, p)
	}
	if random.Float64() < loss {
		c.size = c.durableSize
	}
	c.zero(c.size, 1<<62)
	c.sync()
}

type memoryFile struct {
	memory  *Memory
	name    string
	content *content
	boot    int
	closed  bool
}

// do runs an operation on the range of n bytes at off, if the file is still usable.
func (f *memoryFile) do(op string, off, n int64, run func(*content)) error {
	f.memory.mu.Lock()
	defer f.memory.mu.Unlock()
	var err error
	switch {
	case f.closed:
		err = fs.ErrClosed
	case f.boot != f.memory.boot:
		err = syscall.EIO
	case off < 0 || n < 0 || off+n < 0:
		err = syscall.EINVAL
	default:
		run(f.content)
		return nil
	}
	return &fs.PathError{Op: op, Path: f.name, Err: err}
}

func (f *memoryFile) ReadAt(p []byte, off int64) (n int, err error) {
	err = f.do("read", off, int64(len(p)), func(c *content) {
		for want := min(int64(len(p)), c.size-off); int64(n) < want; {
			at := off + int64(n)
			n += copy(p[n:want], c.pages[at/pageSize].bytes()[at%pageSize:])
		}
	})
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

func (f *memoryFile) WriteAt(p []byte, off int64) (int, error) {
	if err := f.do("write", off, int64(len(p)), func(c *content) { c.write(p, off) }); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (f *memoryFile) Size() (size int64, err error) {
	err = f.do("stat", 0, 0, func(c *content) { size = c.size })
	return size, err
}

func (f *memoryFile) Truncate(size int64) error {
	return f.do("truncate", size, 0, func(c *content) { c.truncate(size) })
}

func (f *memoryFile) Allocate(off, n int64) error {
	return f.do("allocate", off, n, func(c *content) {
		if n > 0 {
			c.size = max(c.size, off+n)
		}
	})
}

func (f *memoryFile) PunchHole(off, n int64) error {
	return f.do("punch hole", off, n, func(c *content) { c.zero(off, off+n) })
}

func (f *memoryFile) Sync() error { return f.do("sync", 0, 0, (*content).sync) }

func (f *memoryFile) WriteDurably(p []byte, off int64) error {
	return f.do("write", off, int64(len(p)), func(c *content) { c.writeDurably(p, off) })
}

func (*memoryFile) StartSync(_, _ int64) {}

func (f *memoryFile) Usage() (bytes int64, err error) {
	err = f.do("stat", 0, 0, func(c *content) { bytes = int64(len(c.pages)) * pageSize })
	return bytes, err
}

func (f *memoryFile) DropCache() error { return f.do("drop cache", 0, 0, func(*content) {}) }

func (f *memoryFile) Close() error { return f.do("close", 0, 0, func(*content) { f.closed = true }) }
