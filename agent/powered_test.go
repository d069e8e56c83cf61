package agent_test

import (
	"cmp"
	"errors"
	"sync/atomic"

	"github.com/paceline-io/paceline/pkg/disk"
)

// powered is one agent's way to its disk. While it is off, no file can be found, opened or changed.
type powered struct {
	disk.FS
	off atomic.Bool
	// size is that of the disk as Space tells it, unless it is 0.
	size atomic.Int64
	// touched counts the uses of files, and the entries of folders that were listed.
	touched atomic.Int64
}

var errOff = errors.New("the disk is off")

func (p *powered) BootID() string { return disk.BootID(p.FS) }

func (p *powered) Space() (total, free int64, err error) {
	total, free, err = p.FS.Space()
	size := cmp.Or(p.size.Load(), total)
	return size, size - (total - free), err
}

func (p *powered) do(call func() error) error {
	if p.touched.Add(1); p.off.Load() {
		return errOff
	}
	return call()
}

func (p *powered) ReadDir(name string) ([]disk.Entry, error) {
	entries, err := p.FS.ReadDir(name)
	p.touched.Add(1 + int64(len(entries)))
	return entries, err
}

func (p *powered) Remove(name string) error {
	p.touched.Add(1)
	return p.FS.Remove(name)
}

func (p *powered) open(open func(string) (disk.File, error), name string) (f disk.File, err error) {
	if err := p.do(func() error { f, err = open(name); return err }); err != nil {
		return nil, err
	}
	return poweredFile{f, p}, nil
}

func (p *powered) Stat(name string) (e disk.Entry, err error) {
	err = p.do(func() error { e, err = p.FS.Stat(name); return err })
	return e, err
}

func (p *powered) Open(name string) (disk.File, error)   { return p.open(p.FS.Open, name) }
func (p *powered) Create(name string) (disk.File, error) { return p.open(p.FS.Create, name) }

type poweredFile struct {
	disk.File
	supply *powered
}

func (f poweredFile) Sync() error { return f.supply.do(f.File.Sync) }

func (f poweredFile) WriteAt(p []byte, off int64) (n int, err error) {
	err = f.supply.do(func() error { n, err = f.File.WriteAt(p, off); return err })
	return n, err
}

func (f poweredFile) WriteDurably(p []byte, off int64) error {
	return f.supply.do(func() error { return f.File.WriteDurably(p, off) })
}

func (f poweredFile) Truncate(size int64) error {
	return f.supply.do(func() error { return f.File.Truncate(size) })
}

func (f poweredFile) PunchHole(off, n int64) error {
	return f.supply.do(func() error { return f.File.PunchHole(off, n) })
}
