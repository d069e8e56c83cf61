package disk

import (
	"math"
	"sync/atomic"
	"time"
)

// Disk is an [FS] on a modelled drive.
//
// Unpaced, it adds no delay and remembers nothing about files. Paced, it also models a page cache without bound:
//
//   - A read waits for those of its bytes that were neither read nor written since pacing began or since the file's
//     last DropCache.
//   - A write is free, and Sync waits for each contiguous run written since the last.
//   - An access that continues the drive's previous one pays for its transfer alone.
//   - The drive serves one request at a time, in order of arrival. Operations on names and sizes are free.
type Disk struct {
	fs    FS
	clock Clock
	drive atomic.Pointer[drive]
	busy  atomic.Int64
}

// drive is one setting of a Disk.
type drive struct {
	model Model
	pacer *pacer // nil when unpaced
}

// New returns fsys as an unpaced "ssd". A nil clock is the system's.
func New(fsys FS, clock Clock) *Disk {
	if clock == nil {
		clock = SystemClock{}
	}
	d := &Disk{fs: fsys, clock: clock}
	d.drive.Store(&drive{model: models[0]})
	return d
}

// SetModel changes the drive, for open files too. Any change empties the modelled page cache; repeating the present
// setting does nothing.
func (d *Disk) SetModel(m Model, pace bool) {
	if old := d.drive.Load(); old.model == m && (old.pacer != nil) == pace {
		return
	}
	next := &drive{model: m}
	if pace {
		next.pacer = newPacer(m, d.clock, &d.busy)
	}
	d.drive.Store(next)
}

// Model returns the present model.
func (d *Disk) Model() Model { return d.drive.Load().model }

// Busy returns how long the modelled drive has worked in all. While unpaced it grows by an upper bound: with no page
// cache to consult, every read and write counts as reaching the drive.
func (d *Disk) Busy() time.Duration { return time.Duration(d.busy.Load()) }

// Open implements [FS].
func (d *Disk) Open(name string) (File, error) {
	f, err := d.fs.Open(name)
	if err != nil {
		return nil, err
	}
	return d.wrap(f, name), nil
}

// Create implements [FS].
func (d *Disk) Create(name string) (File, error) {
	f, err := d.fs.Create(name)
	if err != nil {
		return nil, err
	}
	wrapped := d.wrap(f, name)
	wrapped.discard(extent{0, math.MaxInt64})
	return wrapped, nil
}

func (d *Disk) wrap(f File, name string) *diskFile {
	wrapped := &diskFile{File: f, disk: d, name: name}
	wrapped.head.Store(-1)
	wrapped.paced() // binds the file to its pages now, so that they follow it through a rename
	return wrapped
}

// Remove implements [FS].
func (d *Disk) Remove(name string) error { return d.moved(name, "", d.fs.Remove(name)) }

// RemoveAll implements [FS].
func (d *Disk) RemoveAll(name string) error { return d.moved(name, "", d.fs.RemoveAll(name)) }

// Rename implements [FS].
func (d *Disk) Rename(from, to string) error { return d.moved(from, to, d.fs.Rename(from, to)) }

func (d *Disk) moved(from, to string, err error) error {
	if p := d.drive.Load().pacer; p != nil && err == nil {
		p.move(from, to)
	}
	return err
}

// MkdirAll implements [FS].
func (d *Disk) MkdirAll(name string) error { return d.fs.MkdirAll(name) }

// SyncDir implements [FS].
func (d *Disk) SyncDir(name string) error { return d.fs.SyncDir(name) }

// ReadDir implements [FS].
func (d *Disk) ReadDir(name string) ([]Entry, error) { return d.fs.ReadDir(name) }

// Stat implements [FS].
func (d *Disk) Stat(name string) (Entry, error) { return d.fs.Stat(name) }

// Space implements [FS].
func (d *Disk) Space() (total, free int64, err error) { return d.fs.Space() }

type diskFile struct {
	File
	disk  *Disk
	name  string
	head  atomic.Int64 // where the last unpaced access ended
	pages atomic.Pointer[cachedFile]
}

// paced returns the file's place in the modelled page cache, or nil if the disk is unpaced.
func (f *diskFile) paced() *cachedFile {
	p := f.disk.drive.Load().pacer
	if p == nil {
		return nil
	}
	pages := f.pages.Load()
	if pages == nil || pages.pacer != p {
		pages = p.file(f.name)
		f.pages.Store(pages)
	}
	return pages
}

// access charges for n bytes moved at off, through paced if the disk is.
func (f *diskFile) access(off int64, n int, paced func(*cachedFile, extent)) {
	if n == 0 {
		return
	}
	e := extent{off, off + int64(n)}
	if pages := f.paced(); pages != nil {
		paced(pages, e)
		return
	}
	f.disk.busy.Add(int64(f.disk.Model().cost(f.head.Swap(e.end), e)))
}

func (f *diskFile) discard(e extent) {
	if pages := f.paced(); pages != nil {
		pages.discard(e)
	}
}

func (f *diskFile) ReadAt(p []byte, off int64) (int, error) {
	n, err := f.File.ReadAt(p, off)
	f.access(off, n, (*cachedFile).read)
	return n, err
}

func (f *diskFile) WriteAt(p []byte, off int64) (int, error) {
	n, err := f.File.WriteAt(p, off)
	f.access(off, n, (*cachedFile).write)
	return n, err
}

func (f *diskFile) Sync() error {
	pages := f.paced()
	if pages == nil {
		return f.File.Sync()
	}
	// The real sync runs while the modelled one does, so that the caller waits for the slower and not for their sum.
	done := pages.writeBack()
	err := f.File.Sync()
	pages.pacer.wait(done)
	return err
}

func (f *diskFile) Truncate(size int64) error {
	err := f.File.Truncate(size)
	if err == nil {
		f.discard(extent{size, math.MaxInt64})
	}
	return err
}

func (f *diskFile) PunchHole(off, n int64) error {
	err := f.File.PunchHole(off, n)
	if err == nil {
		f.discard(extent{off, off + n})
	}
	return err
}

func (f *diskFile) DropCache() error {
	if pages := f.paced(); pages != nil {
		pages.drop()
	}
	return f.File.DropCache()
}
