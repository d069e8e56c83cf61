package overlay

import (
	"math"
	"path"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/nvcache"
)

// long is the number of sectors in a write that goes directly even as a volume's first.
const long = (1 << 20) / sector

// A hook runs in place of a file's "read", "write", "allocate" or "sync", which is do.
type hook func(op, name string, do func() error) error

// hookedFS counts the bytes written to it, and lets a test step in.
type hookedFS struct {
	disk.FS
	hook    atomic.Pointer[hook]
	written atomic.Int64
}

func (h *hookedFS) BootID() string { return disk.BootID(h.FS) }

func (h *hookedFS) set(f hook) { h.hook.Store(&f) }

// once has f stand in for the next such operation.
func (h *hookedFS) once(wantOp, wantName string, f func(do func() error) error) {
	h.set(func(op, name string, do func() error) error {
		if op != wantOp || name != wantName {
			return do()
		}
		h.hook.Store(nil)
		return f(do)
	})
}

func (h *hookedFS) Open(name string) (disk.File, error) {
	f, err := h.FS.Open(name)
	return hookedFile{f, h, path.Base(name)}, err
}

func (h *hookedFS) Create(name string) (disk.File, error) {
	f, err := h.FS.Create(name)
	return hookedFile{f, h, path.Base(name)}, err
}

type hookedFile struct {
	disk.File
	fs   *hookedFS
	name string
}

func (f hookedFile) run(op string, do func() error) error {
	if h := f.fs.hook.Load(); h != nil {
		return (*h)(op, f.name, do)
	}
	return do()
}

func (f hookedFile) Sync() error { return f.run("sync", f.File.Sync) }

func (f hookedFile) Allocate(off, n int64) error {
	return f.run("allocate", func() error { return f.File.Allocate(off, n) })
}

func (f hookedFile) ReadAt(p []byte, off int64) (n int, err error) {
	err = f.run("read", func() error { n, err = f.File.ReadAt(p, off); return err })
	return n, err
}

func (f hookedFile) WriteAt(p []byte, off int64) (n int, err error) {
	err = f.run("write", func() error { n, err = f.File.WriteAt(p, off); return err })
	f.fs.written.Add(int64(n))
	return n, err
}

// directRig is one volume, whose cache destages every write at once.
type directRig struct {
	t       *testing.T
	memory  *disk.Memory
	process *process
	fs      *hookedFS
	store   *Store
	*Overlay
}

func withDirectRig(t *testing.T, use func(t *testing.T, r *directRig)) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		r := &directRig{t: t, memory: disk.NewMemory()}
		r.open()
		r.Overlay = createOverlay(t, r.store, "v", 4*regionSize)
		use(t, r)
	})
}

func (r *directRig) open() {
	r.process = &process{FS: r.memory}
	r.process.steps.Store(math.MaxInt32)
	r.fs = &hookedFS{FS: r.process}
	config := smallConfig(r.fs)
	config.Cleaning = nvcache.Cleaning{Order: nvcache.LRU, Policy: nvcache.Single}
	r.store = openStore(r.t, config)
}

// kill starts a new process. If a seed is given, the power is cut in between.
func (r *directRig) kill(seed ...uint64) {
	r.t.Helper()
	r.process.steps.Store(-1)
	_ = r.store.Close() // fails, as the process is dead
	for _, s := range seed {
		r.memory.Crash(s)
	}
	r.open()
	var err error
	r.Overlay, err = r.store.Attach("v")
	check(r.t, err)
}

// emptyCache destages everything, by changing the cache's size.
func (r *directRig) emptyCache() { check(r.t, r.store.Configure(128<<10, nvcache.DefaultCleaning())) }

func repeat(s stamp, sectors int) []stamp { return slices.Repeat([]stamp{s}, sectors) }
