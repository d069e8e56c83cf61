package nvcache

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/paceline-io/paceline/pkg/disk"
)

const logName = "write-cache"

func newSalt() uint64 {
	random := NewID()
	return endian.Uint64(random[:])
}

// openLog opens the log at its checkpoint, or creates it with the given ring. It takes appends only after replay.
func openLog(fsys disk.FS, storeID string, ring int64) (*log, error) {
	f, err := fsys.Open(logName)
	if errors.Is(err, fs.ErrNotExist) {
		if err = fsys.Rename(asideName(storeID), logName); errors.Is(err, fs.ErrNotExist) {
			err = createLog(fsys, storeID, ring)
		}
		if err != nil {
			return nil, fmt.Errorf("create the write cache: %w", err)
		}
		f, err = fsys.Open(logName)
	}
	if err != nil {
		return nil, fmt.Errorf("open the write cache: %w", err)
	}
	l := &log{file: f, syncing: newTurn()}
	// A killed process leaves unsynced names and pages behind, and a failed sync leaves pages that the drive never got.
	// Recovery must build only on what a power cut would leave.
	if err = errors.Join(fsys.SyncDir("."), f.Sync(), f.DropCache()); err == nil {
		err = l.load(storeID)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("open the write cache: %w", err), f.Close())
	}
	return l, nil
}

func createLog(fsys disk.FS, storeID string, ring int64) error {
	l := label{Magic: logMagic, Version: formatVersion, ID: NewID()}
	if copy(l.StoreID[:], storeID) < len(storeID) {
		return fmt.Errorf("the store ID is longer than %d bytes", len(l.StoreID))
	}
	c := checkpoint{Ring: ring, Salt: newSalt()}
	return disk.ReplaceFile(fsys, logName, func(f disk.File) error {
		if err := f.Allocate(0, ringStart+ring); err != nil {
			return err
		}
		return errors.Join(writeSector(f, 0, l), writeSector(f, blockSize, c), writeSector(f, otherCopy(blockSize), c))
	})
}

// load reads the label and the newer checkpoint.
func (l *log) load(storeID string) error {
	stamp, err := readLabel(l.file, logMagic)
	if err != nil {
		return err
	}
	if stamp.storeID() != storeID {
		return &foreignError{stamp.storeID(), storeID}
	}
	var newest checkpoint
	for _, off := range []int64{blockSize, otherCopy(blockSize)} {
		c, ok, err := readSector[checkpoint](l.file, off)
		if err != nil {
			return err
		}
		if ok && c.Sequence >= newest.Sequence {
			newest, l.spare = c, otherCopy(off)
		}
	}
	size, err := l.file.Size()
	switch {
	case err != nil:
		return err
	case newest.Ring < 2*MinBytes:
		return fmt.Errorf("%w: both checkpoints are damaged", ErrCorrupt)
	case size < ringStart+newest.Ring:
		return fmt.Errorf("%w: the file is cut short, to %d of %d bytes", ErrCorrupt, size, ringStart+newest.Ring)
	}
	l.id, l.salt, l.sequence = stamp.ID, newest.Salt, newest.Sequence
	l.ring.Store(newest.Ring)
	l.origin.Store(newest.Origin)
	l.tail.Store(newest.Tail)
	l.durable.Store(newest.Durable)
	return nil
}

// replay passes each record from the tail on to apply, and starts a new salt where they end. It returns the volumes of
// the synced records whose header is sound and whose data is not. Any other damage could be anybody's, and is an error.
func (l *log) replay(apply func(record)) (losers map[ID]bool, _ error) {
	reader, losers := recordReader{readAt: l.readAt}, map[ID]bool{}
	position, durable := l.tail.Load(), l.durable.Load()
	ours := func(r record) bool { return position < durable || r.salt == l.salt }
	for {
		r, _, ok, err := reader.record(position)
		if err != nil {
			return nil, fmt.Errorf("replay the write cache: %w", err)
		}
		if ok && ours(r) {
			if apply(r); r.kind == kindDiscard {
				delete(losers, r.volume)
			}
			position = r.end()
			continue
		}

		witnessed, err := l.witnessedDurable(&reader, position)
		if err != nil {
			return nil, fmt.Errorf("replay the write cache: %w", err)
		}
		if position >= durable && !witnessed {
			break
		}
		if r, ok, _ = reader.header(position); !ok || !ours(r) {
			return nil, fmt.Errorf("%w: the record at position %d had been synced, and is damaged", ErrCorrupt, position)
		}
		losers[r.volume], position = true, r.end()
	}
	l.head.Store(position)
	l.salt = newSalt()
	return losers, l.advance(l.tail.Load(), position)
}

// witnessedDurable tells a damaged record from a torn tail: it reports whether a later record says that the log had been
// synced beyond position. It gives up after a stretch without headers that is longer than any record.
func (l *log) witnessedDurable(reader *recordReader, position int64) (bool, error) {
	reach := recordHeaderSize + l.maxData()
	for at, last := position, position; at <= last+reach; {
		r, ok, err := reader.header(at)
		switch {
		case err != nil:
			return false, err
		case !ok || r.salt != l.salt:
			at += disk.SectorSize
		case r.durable > position:
			return true, nil
		default:
			at, last = r.end(), r.end()
		}
	}
	return false, nil
}
