package overlay

import (
	"context"
	"errors"
	"fmt"

	"github.com/paceline-io/paceline/pkg/disk"
)

// readFunc fills p from an offset of a volume.
type readFunc = func(p []byte, off int64) error

// Read fills p. For each run that was never written it calls base, with no lock held. Every other byte has passed its
// checksum, unless it is from format version 1 and has yet to be migrated.
func (o *Overlay) Read(p []byte, off int64, base readFunc) error {
	if err := o.check(off, int64(len(p))); err != nil || len(p) == 0 {
		return err
	}
	if !o.touched.Load() {
		return base(p, off)
	}
	return o.volume.Read(p, off, func(p []byte, off int64) error {
		return o.files.eachRun(p, off, base, o.readAgain)
	})
}

// readAgain tells damage from a write that was destaged between the reading of a checksum and that of its data.
func (o *Overlay) readAgain(p []byte, off int64, first error) error {
	// A run is unwritten now only if the first look was at a bad copy of the map.
	unwritten := func([]byte, int64) error { return first }
	err := o.files.exclusively(context.Background(), func() error {
		return o.volume.Read(p, off, func(p []byte, off int64) error {
			return o.files.eachRun(p, off, unwritten, func(_ []byte, _ int64, err error) error { return err })
		})
	})
	if damage, ok := errors.AsType[*damageError](err); ok {
		o.files.damage.add(damage.span)
	}
	return err
}

// eachRun reads from the files, and leaves each run that seems damaged to failed.
func (f *files) eachRun(p []byte, off int64, base readFunc, failed func(p []byte, off int64, err error) error) error {
	for len(p) > 0 {
		n, kind, err := f.readRun(p, off)
		switch {
		case errors.Is(err, ErrDamaged):
			err = failed(p[:n], off, err)
		case err == nil && kind == unwritten:
			err = base(p[:n], off)
		}
		if err != nil {
			return err
		}
		p, off = p[n:], off+n
	}
	return nil
}

// readRun reads as much of the start of p as is of one kind, unless that is unwritten.
func (f *files) readRun(p []byte, off int64) (n int64, kind word, err error) {
	var sums [fanout]word
	if n, kind, err = f.sectors.run(off, int64(len(p)), &sums); err != nil {
		return 0, 0, err
	}
	switch p = p[:n]; kind {
	case unwritten:
	case zeroed:
		clear(p)
	case legacy:
		err = f.readData(p, off)
	case summed:
		if err = f.readData(p, off); err == nil {
			err = f.verify(p, off, sums[:])
		}
	default:
		err = &damageError{span{off, off + n}, "were lost, or their part of " + mapName + " was"}
	}
	return n, kind, err
}

func (f *files) readData(p []byte, off int64) error {
	if _, err := f.data.ReadAt(p, off); err != nil {
		return fmt.Errorf("read %s: %w", dataName, err)
	}
	return f.direct.err()
}

// verify returns the first run of sectors that do not match their checksums as an error.
func (f *files) verify(p []byte, off int64, sums []word) error {
	var bad span
	for at := int64(0); at < int64(len(p)); at += disk.SectorSize {
		switch {
		case f.sectors.seed.word(p[at:], off+at) == sums[at/disk.SectorSize]:
		case bad.length() == 0:
			bad = span{off + at, off + at + disk.SectorSize}
		case bad.end == off+at:
			bad.end += disk.SectorSize
		}
	}
	if bad.length() == 0 {
		return nil
	}
	return &damageError{bad, "do not match their checksums"}
}
