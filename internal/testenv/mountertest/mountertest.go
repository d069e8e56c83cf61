// Package mountertest gives tests of mounts a stand-in for the agent: disks in memory behind a real NBD server.
package mountertest

import (
	"context"
	"io/fs"
	"log/slog"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/internal/testenv"
)

// Block is the unit in which a Disk stores data and reports extents.
const Block = 4096

// Disk is a sparse nbd.Device in memory.
type Disk struct {
	size   atomic.Int64
	before atomic.Pointer[func(operation string) error]

	mu     sync.Mutex
	blocks map[int64]*[Block]byte
}

// NewDisk returns a disk of zeros.
func NewDisk(size int64) *Disk {
	d := &Disk{blocks: map[int64]*[Block]byte{}}
	d.Resize(size)
	return d
}

// Resize changes the disk's size, and keeps its content.
func (d *Disk) Resize(size int64) { d.size.Store(size) }

// Format returns a disk with the content of a file that a program, given the file's path as its last argument,
// has written to.
func Format(t testing.TB, size int64, program string, args ...string) *Disk {
	t.Helper()
	path := filepath.Join(t.TempDir(), "image")
	Must(t, os.WriteFile(path, nil, 0o600))
	Must(t, os.Truncate(path, size))
	testenv.Run(t, program, append(args, path)...)
	return Load(t, path)
}

// Load returns a disk with the content of a file.
func Load(t testing.TB, path string) *Disk {
	t.Helper()
	file, err := os.Open(path)
	Must(t, err)
	defer file.Close()
	info, err := file.Stat()
	Must(t, err)
	disk := NewDisk(info.Size())
	for off := int64(0); off < disk.Size(); off += Block {
		if off, err = file.Seek(off, unix.SEEK_DATA); err != nil {
			break
		}
		block := make([]byte, min(Block, disk.Size()-off))
		_, err = file.ReadAt(block, off)
		Must(t, err)
		disk.Put(block, off)
	}
	return disk
}

// Before sets a function that runs before each "read", "write" and "flush", and can delay or fail it.
func (d *Disk) Before(hook func(operation string) error) { d.before.Store(&hook) }

func (d *Disk) start(operation string) error {
	if hook := d.before.Load(); hook != nil {
		return (*hook)(operation)
	}
	return nil
}

// Get returns n bytes of the disk.
func (d *Disk) Get(off, n int64) []byte {
	d.mu.Lock()
	defer d.mu.Unlock()
	p := make([]byte, n)
	for at := off; at < off+n; at += Block - at%Block {
		if block := d.blocks[at/Block]; block != nil {
			copy(p[at-off:], block[at%Block:])
		}
	}
	return p
}

// Put changes the disk. A block that ends up all zeros becomes a hole.
func (d *Disk) Put(p []byte, off int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for len(p) > 0 {
		index := off / Block
		if d.blocks[index] == nil {
			d.blocks[index] = new([Block]byte)
		}
		n := copy(d.blocks[index][off%Block:], p)
		if *d.blocks[index] == [Block]byte{} {
			delete(d.blocks, index)
		}
		p, off = p[n:], off+int64(n)
	}
}

// Size implements nbd.Device.
func (d *Disk) Size() int64 { return d.size.Load() }

// ReadAt implements nbd.Device.
func (d *Disk) ReadAt(_ context.Context, p []byte, off int64) error {
	err := d.start("read")
	copy(p, d.Get(off, int64(len(p))))
	return err
}

// WriteAt implements nbd.Device.
func (d *Disk) WriteAt(_ context.Context, p []byte, off int64) error {
	if err := d.start("write"); err != nil {
		return err
	}
	d.Put(p, off)
	return nil
}

// Zero implements nbd.Device.
func (d *Disk) Zero(_ context.Context, off, n int64) error {
	d.Put(make([]byte, n), off)
	return nil
}

// Flush implements nbd.Device.
func (d *Disk) Flush(context.Context) error { return d.start("flush") }

// Extent implements nbd.Device. It never looks past one block, so callers must join runs.
func (d *Disk) Extent(_ context.Context, off, limit int64) (int64, bool, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return min(limit, Block-off%Block), d.blocks[off/Block] == nil, nil
}

// Exports is a set of disks by name. The zero value is empty.
type Exports struct {
	mu    sync.Mutex
	disks map[string]*Disk
}

// Add exports a disk.
func (e *Exports) Add(name string, disk *Disk) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.disks == nil {
		e.disks = map[string]*Disk{}
	}
	e.disks[name] = disk
}

// Remove ends an export.
func (e *Exports) Remove(name string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	delete(e.disks, name)
}

// Export implements nbd.Exports.
func (e *Exports) Export(name string) (nbd.Device, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if disk, ok := e.disks[name]; ok {
		return disk, nil
	}
	return nil, fs.ErrNotExist
}

// Names implements nbd.Exports.
func (e *Exports) Names() []string {
	e.mu.Lock()
	defer e.mu.Unlock()
	return slices.Sorted(maps.Keys(e.disks))
}

// Serve serves the disks on a socket until stop is called.
func (e *Exports) Serve(t testing.TB, socket string) (stop func()) {
	t.Helper()
	listener, err := net.Listen("unix", socket)
	Must(t, err)
	return Start(t, func(ctx context.Context) error {
		defer listener.Close()
		return nbd.Serve(ctx, listener, e, slog.New(slog.DiscardHandler))
	})
}

// Start runs a server until stop is called, which may be done more than once. The test fails if the server does.
func Start(t testing.TB, serve func(context.Context) error) (stop func()) {
	// Servers outlive the test's own context, because cleaning up needs them.
	ctx, cancel := context.WithCancel(context.WithoutCancel(t.Context()))
	var running sync.WaitGroup
	running.Go(func() {
		if err := serve(ctx); err != nil {
			t.Error(err)
		}
	})
	return func() {
		cancel()
		running.Wait()
	}
}

// Mounts returns the mounts under a folder.
func Mounts(t testing.TB, folder string) []*mountinfo.Info {
	t.Helper()
	mounts, err := mountinfo.GetMounts(mountinfo.PrefixFilter(folder))
	Must(t, err)
	return mounts
}

// Detach unmounts whatever a test has left under a folder.
func Detach(t testing.TB, folder string) {
	t.Helper()
	for _, mount := range slices.Backward(Mounts(t, folder)) {
		if err := unix.Unmount(mount.Mountpoint, unix.MNT_DETACH); err != nil {
			t.Errorf("unmounting %s: %v", mount.Mountpoint, err)
		}
	}
}

// Must ends the test if err is not nil.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
