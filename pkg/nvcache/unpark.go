package nvcache

import (
	"fmt"
	"slices"

	"github.com/paceline-io/paceline/pkg/disk"
)

// unpark moves a volume's parked writes, if any, into its backing. The caller has the destaging turn.
func (c *Cache) unpark(id ID, to Backing) error {
	if !c.isParked(id) {
		return nil
	}
	if err := c.applyParked(id, backingTarget{Backing: to}); err != nil {
		return fmt.Errorf("restore cached writes from %s: %w", parkedName(id), err)
	}
	return c.removeParked(id)
}

// applyParked reads the file twice, since a backing is told of zeroes and losses before it is given any write.
func (c *Cache) applyParked(id ID, to target) error {
	f, err := c.fs.Open(parkedName(id))
	if err != nil {
		return err
	}
	defer f.Close()
	for _, writes := range []bool{false, true} {
		if err := eachParked(f, id, func(r *reading) error { return restore(r, to, writes) }); err != nil {
			return err
		}
	}
	return to.Sync()
}

// restore applies either a record's data, or all else that it says. Damage is reported on both passes, since it may be
// newer than the first.
func restore(r *reading, to target, writes bool) error {
	flushed := r.flags&flagFlushed != 0
	switch {
	case r.kind == kindWrite:
		return r.parts(func(s span) error {
			if !writes {
				return nil
			}
			return to.Write(r.data[s.start:s.end], r.off+s.start)
		}, func(s span) error { return to.Lose(r.off+s.start, s.end-s.start, flushed) })
	case writes:
		return nil
	case r.kind == kindZero:
		return to.Zero(r.off, r.n)
	case r.kind == kindLoss:
		return to.Lose(r.off, r.n, flushed)
	}
	return fmt.Errorf("%w: a write of the volume had been synced, and was found damaged", ErrCorrupt)
}

// eachParked visits the records of a parked file, but for its end.
func eachParked(f disk.File, id ID, visit func(*reading) error) error {
	labels, err := readLabels(f, parkedMagic, disk.SectorSize)
	if err != nil {
		return err
	}
	position := int64(2 * disk.SectorSize)
	if slices.Contains(labels, label{Magic: parkedMagic, Version: 1, ID: id}) {
		position = disk.SectorSize
	}
	reader := recordReader{
		readAt: func(p []byte, off int64) error { return readFull(f, p, off) },
		file:   id, reach: maxRecordData, current: func(r *record) bool { return r.volume == id },
	}
	for {
		r, err := reader.read(position)
		switch {
		case err != nil:
			return err
		case !r.found():
			return fmt.Errorf("%w: the record at offset %d is damaged", ErrCorrupt, position)
		case r.kind == kindEnd:
			return nil
		}
		if err := visit(&r); err != nil {
			return err
		}
		position = r.end()
	}
}
