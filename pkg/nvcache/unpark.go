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
	pages := checkedReader(f, c.log.confirmPage(c.clock))
	for _, writes := range []bool{false, true} {
		if err := eachParked(pages, id, func(r *reading) error { return restore(r, to, writes) }); err != nil {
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
func eachParked(pages pageReader, id ID, visit func(*reading) error) error {
	labels, err := readLabels(pages.file, parkedMagic, disk.SectorSize)
	if isRefusal(err) { // both are in one page, and a record's trailer has its version and volume too
		err = nil
	}
	if err != nil {
		return err
	}
	size, err := pages.file.Size()
	if err != nil {
		return err
	}
	position := int64(2 * disk.SectorSize)
	version1 := slices.Contains(labels, label{Magic: parkedMagic, Version: 1, ID: id})
	if version1 {
		position = disk.SectorSize
	}
	reader := recordReader{
		readAt: pages.read, file: id, reach: maxRecordData,
		current: func(r *record) bool { return r.volume == id && (labels != nil || !r.version1) },
	}
	for {
		r, err := reader.read(position)
		switch {
		case r.obscured && !version1 && position > 2*disk.SectorSize && position+recordOverhead == size: // only the end fits
			return nil
		case r.obscured:
			return fmt.Errorf("%w at offset %d, where a record starts", errUnreadable, position)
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
