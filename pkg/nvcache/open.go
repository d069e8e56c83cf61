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
		_ = fsys.Remove(receiptsName) // they are another log's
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
	if bootOf(fsys) != (bootID{}) {
		l.receipts = openReceipts(fsys)
	}
	return l, nil
}

func createLog(fsys disk.FS, storeID string, ring int64) error {
	l := label{Magic: logMagic, Version: formatVersion, ID: NewID()}
	if copy(l.StoreID[:], storeID) < len(storeID) {
		return fmt.Errorf("the store ID is longer than %d bytes", len(l.StoreID))
	}
	c := checkpoint{Ring: ring, Salt: newSalt(), Cache: l.ID}
	return disk.ReplaceFile(fsys, logName, func(f disk.File) error {
		if err := f.Allocate(0, ringStart+ring); err != nil {
			return err
		}
		return errors.Join(writeSector(f, 0, l), writeSector(f, labelCopy, l),
			writeSector(f, blockSize, c), writeSector(f, otherCopy(blockSize), c))
	})
}

// load reads the label and the newer checkpoint.
func (l *log) load(storeID string) error {
	labels, err := readLabels(l.file, logMagic, labelCopy)
	if err != nil {
		return err
	}
	var newest checkpoint
	for _, l.label = range labels { // they differ if another cache's has landed on one
		newest, err = l.newestCheckpoint()
		if err != nil || newest.Ring > 0 {
			break
		}
	}
	if err != nil {
		return err
	}
	size, err := l.file.Size()
	switch {
	case err != nil:
		return err
	case l.label.storeID() != storeID:
		return &foreignError{l.label.storeID(), storeID}
	case newest.Ring == 0:
		return fmt.Errorf("%w: both checkpoints are damaged", ErrCorrupt)
	case size < ringStart+newest.Ring:
		return fmt.Errorf("%w: the file is cut short, to %d of %d bytes", ErrCorrupt, size, ringStart+newest.Ring)
	}
	l.salt, l.boot, l.sequence, l.closed = newest.Salt, newest.Boot, newest.Sequence, newest.Closed
	l.ring.Store(newest.Ring)
	l.origin.Store(newest.Origin)
	l.tail.Store(newest.Tail)
	l.durable.Store(newest.Durable)
	return nil
}

// newestCheckpoint returns the zero checkpoint if both copies are damaged. One copy is enough even if the other is newer,
// since a checkpoint takes effect only when both have it.
func (l *log) newestCheckpoint() (newest checkpoint, _ error) {
	var refused error
	for _, off := range []int64{blockSize, otherCopy(blockSize)} {
		c, ok, err := readSector[checkpoint](l.file, off)
		switch {
		case isRefusal(err):
			refused = err
		case err != nil:
			return newest, err
		case ok && c.belongsTo(l.label.ID) && c.Sequence >= newest.Sequence:
			newest, l.spare = c, otherCopy(off)
		}
	}
	if newest.Ring == 0 {
		return newest, refused
	}
	return newest, nil
}

// relabel mends a damaged label, and raises that of an older format before anything is written that an older program
// would take for damage. An unreadable second copy is left to the next checkpoint, which shares its page.
func (l *log) relabel() error {
	l.label.Version = formatVersion
	for _, off := range []int64{labelCopy, 0} {
		found, ok, err := readSector[label](l.file, off)
		switch {
		case isRefusal(err) && off == labelCopy:
			continue
		case isRefusal(err):
			err = l.file.WriteDurably(frontPage(off, encodeSector(l.label), l.label), off)
		case err == nil && (!ok || found != l.label):
			err = l.file.WriteDurably(encodeSector(l.label), off)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
