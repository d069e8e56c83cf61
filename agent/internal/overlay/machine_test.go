package overlay

import (
	"encoding/binary"
	"errors"
	"sync/atomic"
	"testing"

	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/nvcache"
)

const sector = disk.SectorSize

// failer is what testing.T and rapid.T share.
type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

func check(t failer, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatalf("%v", err)
	}
}

// A stamp stands for a sector's contents: 0 is zeros, and any other is repeated along with the sector's offset.
type stamp uint32

const (
	baseStamp stamp = 1<<32 - 1
	garbage   stamp = baseStamp - 1
)

func (s stamp) word(off int64) uint64 {
	if s == 0 {
		return 0
	}
	return uint64(off/sector)<<32 | uint64(s)
}

func (s stamp) fill(p []byte, off int64) []byte {
	for at := 0; at < len(p); at += sector {
		binary.LittleEndian.PutUint64(p[at:], s.word(off+int64(at)))
		for n := 8; n < sector; n *= 2 {
			copy(p[at+n:at+2*n], p[at:at+n])
		}
	}
	return p
}

func readBase(p []byte, off int64) error {
	baseStamp.fill(p, off)
	return nil
}

func readStamps(o *Overlay, off, sectors int64) ([]stamp, error) {
	p, want := garbage.fill(make([]byte, sectors*sector), off), make([]byte, sector)
	if err := o.Read(p, off, readBase); err != nil {
		return nil, err
	}
	stamps := make([]stamp, sectors)
	for i := range stamps {
		got := p[i*sector:][:sector]
		stamps[i] = stamp(binary.LittleEndian.Uint32(got))
		if string(got) != string(stamps[i].fill(want, off+int64(i)*sector)) {
			stamps[i] = garbage
		}
	}
	return stamps, nil
}

// smallConfig has the smallest cache and short tracks, so that a few writes reach every path.
func smallConfig(fsys disk.FS) Config {
	d := disk.New(fsys, nil)
	small := d.Model()
	small.Flat.TrackBytes = 6 << 10
	d.SetModel(small, false)
	return Config{Disk: d, CacheFS: fsys, StoreID: "store", Bytes: 64 << 10, Cleaning: nvcache.DefaultCleaning()}
}

func openStore(t *testing.T, c Config) *Store {
	t.Helper()
	s, err := Open(c)
	check(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func createOverlay(t failer, s *Store, dir string, size int64) *Overlay {
	t.Helper()
	check(t, s.disk.MkdirAll(dir))
	o, err := s.Create(dir, size)
	check(t, err)
	return o
}

var errKilled = errors.New("the process is dead")

// process is one process's view of a file system. It dies when its steps run out, and changes nothing afterwards.
type process struct {
	disk.FS
	steps atomic.Int64
}

func (p *process) BootID() string { return disk.BootID(p.FS) }

func (p *process) dead() bool { return p.steps.Load() < 0 }

func (p *process) step(do func() error) error {
	if p.steps.Add(-1) < 0 {
		return errKilled
	}
	return do()
}

func (p *process) open(open func(string) (disk.File, error), name string) (f disk.File, err error) {
	if err := p.step(func() error { f, err = open(name); return err }); err != nil {
		return nil, err
	}
	return processFile{f, p}, nil
}

func (p *process) Open(name string) (disk.File, error)   { return p.open(p.FS.Open, name) }
func (p *process) Create(name string) (disk.File, error) { return p.open(p.FS.Create, name) }

func (p *process) Remove(name string) error { return p.step(func() error { return p.FS.Remove(name) }) }

func (p *process) SyncDir(name string) error {
	return p.step(func() error { return p.FS.SyncDir(name) })
}

func (p *process) Rename(from, to string) error {
	return p.step(func() error { return p.FS.Rename(from, to) })
}

type processFile struct {
	disk.File
	process *process
}

// WriteAt takes two steps, so that the process can die halfway.
func (f processFile) WriteAt(p []byte, off int64) (int, error) {
	half := len(p) / 2 &^ (sector - 1)
	for _, part := range [][]byte{p[:half], p[half:]} {
		if err := f.process.step(func() error { _, err := f.File.WriteAt(part, off); return err }); err != nil {
			return 0, err
		}
		off += int64(len(part))
	}
	return len(p), nil
}

// WriteDurably may end after the write, and before it is durable.
func (f processFile) WriteDurably(p []byte, off int64) error {
	if _, err := f.WriteAt(p, off); err != nil {
		return err
	}
	return f.process.step(func() error { return f.File.WriteDurably(p, off) })
}

func (f processFile) Sync() error { return f.process.step(f.File.Sync) }

func (f processFile) Truncate(size int64) error {
	return f.process.step(func() error { return f.File.Truncate(size) })
}

func (f processFile) Allocate(off, n int64) error {
	return f.process.step(func() error { return f.File.Allocate(off, n) })
}

func (f processFile) PunchHole(off, n int64) error {
	return f.process.step(func() error { return f.File.PunchHole(off, n) })
}
