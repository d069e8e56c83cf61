package disk

import (
	"hash/fnv"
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
//   - A [Drive] serves one request at a time, in order of arrival. Operations on names and sizes are free.
//
// Each file lies in one piece on the modelled drive, at a place that has nothing to do with the real one.
type Disk struct {
	fs      FS
	clock   Clock
	start   time.Time
	setting atomic.Pointer[setting]
	busy    atomic.Int64

	reading  atomic.Int64 // reads in progress
	lastRead atomic.Int64 // when the last one ended, as a time since start
}

// setting is what SetModel chooses.
type setting struct {
	*mechanism
	pacer *pacer       // nil when unpaced
	last  atomic.Int64 // the address at which the last unpaced access ended
}

// New returns fsys as an unpaced "ssd". A nil clock is the system's.
func New(fsys FS, clock Clock) *Disk {
	if clock == nil {
		clock = SystemClock{}
	}
	d := &Disk{fs: fsys, clock: clock, start: clock.Now()}
	d.SetModel(models[0], false)
	return d
}

// SetModel changes the drive, for open files too. Any change empties the modelled page cache; repeating the present
// setting does nothing. The model must pass [Model.Check].
func (d *Disk) SetModel(m Model, pace bool) {
	if old := d.setting.Load(); old != nil && old.Model == m && (old.pacer != nil) == pace {
		return
	}
	next := &setting{mechanism: newMechanism(m)}
	if pace {
		next.pacer = newPacer(next.mechanism, d.clock, &d.busy)
	}
	d.setting.Store(next)
}

// Model returns the present model.
func (d *Disk) Model() Model { return d.setting.Load().Model }

// Busy returns how long the modelled drive has worked in all. While unpaced it grows by an upper bound: with no page
// cache to consult, every read and write counts as reaching the drive.
func (d *Disk) Busy() time.Duration { return time.Duration(d.busy.Load()) }

// Cost returns the modelled service time of an access to a file, from where the head is. The page cache plays no
// part. While unpaced, real I/O keeps no step with the modelled platters, so the wait for them counts as half a turn.
func (d *Disk) Cost(name string, a Access) time.Duration {
	s := d.setting.Load()
	if s.pacer != nil {
		return s.pacer.cost(name, a)
	}
	a.Offset += s.place(nameKey(name))
	return s.estimate(s.last.Load(), a)
}

func nameKey(name string) uint64 {
	hash := fnv.New64a()
	hash.Write([]byte(name))
	return hash.Sum64()
}

// SinceRead returns how long ago the last read of a file ended, or 0 while one is in progress.
func (d *Disk) SinceRead() time.Duration {
	if d.reading.Load() > 0 {
		return 0
	}
	done := time.Duration(d.lastRead.Load())
	return d.clock.Now().Sub(d.start) - done
}

// endRead notes the time first, so that SinceRead never finds the disk free and the time stale.
func (d *Disk) endRead() {
	d.lastRead.Store(int64(d.clock.Now().Sub(d.start)))
	d.reading.Add(-1)
}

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
	wrapped := &diskFile{File: f, disk: d, name: name, key: nameKey(name)}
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
	if p := d.setting.Load().pacer; p != nil && err == nil {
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
	key   uint64 // places the file while the disk is unpaced
	pages atomic.Pointer[cachedFile]
}

// paced returns the file's place in the modelled page cache, or nil if the disk is unpaced.
func (f *diskFile) paced() *cachedFile {
	p := f.disk.setting.Load().pacer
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

// charge accounts for an access to the file, and waits for it if the disk is paced.
func (f *diskFile) charge(a Access) {
	switch pages := f.paced(); {
	case a.Bytes == 0:
	case pages == nil:
		s := f.disk.setting.Load()
		a.Offset += s.place(f.key)
		f.disk.busy.Add(int64(s.estimate(s.last.Swap(a.Offset+a.Bytes), a)))
	case a.Write:
		pages.write(extent{a.Offset, a.Offset + a.Bytes})
	default:
		pages.read(extent{a.Offset, a.Offset + a.Bytes})
	}
}

func (f *diskFile) discard(e extent) {
	if pages := f.paced(); pages != nil {
		pages.discard(e)
	}
}

func (f *diskFile) ReadAt(p []byte, off int64) (int, error) {
	f.disk.reading.Add(1)
	defer f.disk.endRead()
	n, err := f.File.ReadAt(p, off)
	f.charge(Access{Offset: off, Bytes: int64(n)})
	return n, err
}

func (f *diskFile) WriteAt(p []byte, off int64) (int, error) {
	n, err := f.File.WriteAt(p, off)
	f.charge(Access{Write: true, Offset: off, Bytes: int64(n)})
	return n, err
}

// WriteDurably is charged as a write and a Sync.
func (f *diskFile) WriteDurably(p []byte, off int64) error {
	err := f.File.WriteDurably(p, off)
	f.charge(Access{Write: true, Offset: off, Bytes: int64(len(p))})
	if pages := f.paced(); pages != nil {
		pages.pacer.wait(pages.writeBack())
	}
	return err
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
