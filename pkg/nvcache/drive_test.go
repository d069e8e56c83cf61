package nvcache

import (
	"maps"
	"sync"
	"syscall"

	"github.com/paceline-io/paceline/pkg/disk"
)

type filePage struct {
	name string
	off  int64
}

// faultyDrive refuses pages as Linux does when they are not cached: a read fails, and so does a write of a part. A write
// of the whole page mends it.
type faultyDrive struct {
	mu  sync.Mutex
	bad map[filePage]bool
	// outage, unless it is nil, is asked before each read of a page, and says whether that fails too.
	outage func(filePage) bool
}

// spoil makes the page around each offset unreadable.
func (d *faultyDrive) spoil(name string, offsets ...int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.bad == nil {
		d.bad = map[filePage]bool{}
	}
	for _, off := range offsets {
		d.bad[filePage{name, off &^ (blockSize - 1)}] = true
	}
}

func (d *faultyDrive) setOutage(outage func(filePage) bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.outage = outage
}

// recover makes all readable again, with the contents that it had.
func (d *faultyDrive) recover() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.bad, d.outage = nil, nil
}

func (d *faultyDrive) badPages() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return len(d.bad)
}

// admit returns how many of n bytes a read or write gets through.
func (d *faultyDrive) admit(name string, off int64, n int, write bool) int {
	d.mu.Lock()
	defer d.mu.Unlock()
	for at := off &^ (blockSize - 1); at < off+int64(n); at += blockSize {
		page := filePage{name, at}
		if write && at >= off && at+blockSize <= off+int64(n) {
			delete(d.bad, page)
		} else if d.bad[page] || d.outage != nil && d.outage(page) {
			return int(max(0, at-off))
		}
	}
	return n
}

type faultyFS struct {
	*process
	drive *faultyDrive
}

func (s faultyFS) Open(name string) (disk.File, error) {
	f, err := s.process.Open(name)
	return faultyFile{f, name, s.drive}, err
}

func (s faultyFS) Create(name string) (disk.File, error) {
	f, err := s.process.Create(name)
	return faultyFile{f, name, s.drive}, err
}

func (s faultyFS) Remove(name string) error {
	s.drive.mu.Lock()
	maps.DeleteFunc(s.drive.bad, func(page filePage, _ bool) bool { return page.name == name })
	s.drive.mu.Unlock()
	return s.process.Remove(name)
}

type faultyFile struct {
	disk.File
	name  string
	drive *faultyDrive
}

func (f faultyFile) ReadAt(p []byte, off int64) (int, error) {
	n, err := f.File.ReadAt(p, off)
	if admitted := f.drive.admit(f.name, off, n, false); admitted < n {
		clear(p[admitted:])
		return admitted, syscall.EIO
	}
	return n, err
}

func (f faultyFile) WriteAt(p []byte, off int64) (int, error) {
	n, err := f.File.WriteAt(p[:f.drive.admit(f.name, off, len(p), true)], off)
	if err == nil && n < len(p) {
		err = syscall.EIO
	}
	return n, err
}

func (f faultyFile) WriteDurably(p []byte, off int64) error {
	if f.drive.admit(f.name, off, len(p), true) < len(p) {
		return syscall.EIO
	}
	return f.File.WriteDurably(p, off)
}
