package overlay

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/nvcache"
)

const (
	journalName = "overlay.journal"
	entrySize   = 16
	maxEntries  = 4096
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// An entry describes a direct write:
//
//	0  offset in the volume    8  length    12  CRC-32C of the overlay's ID, the fields before it, and the data
type entry [entrySize]byte

func newEntry(id nvcache.ID, p []byte, off int64) (e entry) {
	binary.LittleEndian.PutUint64(e[0:], uint64(off))
	binary.LittleEndian.PutUint32(e[8:], uint32(len(p)))
	sum := crc32.Update(crc32.Checksum(id[:], castagnoli), castagnoli, e[:12])
	binary.LittleEndian.PutUint32(e[12:], crc32.Update(sum, castagnoli, p))
	return e
}

func (e entry) offset() int64 { return int64(binary.LittleEndian.Uint64(e[0:])) }
func (e entry) length() int64 { return int64(binary.LittleEndian.Uint32(e[8:])) }

// A journal lets direct writes outlive a killed process before the map on the drive has them. Its file is an array of
// entries, and is made on first use. It is not synced while the overlay is open, and needs no order: an entry counts
// only if the data file has what its checksum says, and is replaced only once the map has its write.
type journal struct {
	fs   disk.FS
	name string
	file atomic.Pointer[disk.File]
	// creating keeps a second writer from emptying the file that the first has made.
	creating *semaphore.Weighted
}

func (j *journal) put(ctx context.Context, slot int, e entry) error {
	if j.file.Load() == nil {
		if err := j.create(ctx); err != nil {
			return err
		}
	}
	_, err := (*j.file.Load()).WriteAt(e[:], int64(slot)*entrySize)
	return err
}

func (j *journal) create(ctx context.Context) error {
	if err := j.creating.Acquire(ctx, 1); err != nil {
		return err
	}
	defer j.creating.Release(1)
	if j.file.Load() != nil {
		return nil
	}
	f, err := j.fs.Create(j.name)
	if err == nil {
		j.file.Store(&f)
	}
	return err
}

func (j *journal) close() error {
	if f := j.file.Load(); f != nil {
		return (*f).Close()
	}
	return nil
}

// replayJournal enters in the map the direct writes that the last process left, and empties the journal durably, so
// that a write which is lost now stays lost.
func (f *files) replayJournal() error {
	file, err := f.journal.fs.Open(f.journal.name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer file.Close()
	entries, err := f.unmappedEntries(file)
	if err == nil && len(entries) > 0 {
		err = f.mapIntact(entries)
	}
	if err == nil {
		err = errors.Join(file.Truncate(0), file.Sync())
	}
	if err != nil {
		return fmt.Errorf("replay %s: %w", journalName, err)
	}
	return nil
}

// unmappedEntries returns the entries whose ranges the map lacks, wholly or in part.
func (f *files) unmappedEntries(file disk.File) (entries []entry, _ error) {
	size, err := file.Size()
	if err != nil || size < entrySize {
		return nil, err
	}
	all := make([]byte, min(size/entrySize, maxEntries)*entrySize)
	if _, err := file.ReadAt(all, 0); err != nil {
		return nil, err
	}
	for encoded := range slices.Chunk(all, entrySize) {
		e := entry(encoded)
		if e.length() > maxDirect || checkRange(e.offset(), e.length(), f.header.Size) != nil {
			continue
		}
		mapped, err := span{e.offset(), e.offset() + e.length()}.all(true, f.sectors.extent)
		if err != nil {
			return nil, err
		}
		if !mapped {
			entries = append(entries, e)
		}
	}
	return entries, nil
}

// mapIntact maps the entries whose data is whole. A loss of power may have torn any of them, since none was flushed.
func (f *files) mapIntact(entries []entry) error {
	// Only what the drive has may count, and not pages that a failed sync left behind.
	if err := errors.Join(f.data.Sync(), f.data.DropCache()); err != nil {
		return err
	}
	var data []byte
	for _, e := range entries {
		data = slices.Grow(data[:0], int(e.length()))[:e.length()]
		if _, err := f.data.ReadAt(data, e.offset()); err != nil {
			return err
		}
		if newEntry(f.header.ID, data, e.offset()) != e {
			continue
		}
		if err := f.sectors.mark(e.offset(), e.length()); err != nil {
			return err
		}
	}
	return f.sectors.store(f.sectors.changes())
}
