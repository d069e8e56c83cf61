package overlay

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"hash/fnv"
	"io/fs"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/paceline-io/paceline/pkg/disk"
)

const (
	journalName = "overlay.journal"
	entrySize   = 32
	maxEntries  = 4096
	// secondEntries is the offset of the entries' copies.
	secondEntries = maxEntries * entrySize
)

// An entry describes a direct write. It is stored as
//
//	0  offset in the volume    8  length    12  sum    16  boot    24  zeros    28  the checksum of all before
type entry struct {
	span
	sum  uint32 // the CRC-32C of its sectors' words
	boot bootHash
}

// A bootHash stands for a [disk.BootID]. It is 0 if that is unknown.
type bootHash uint64

func bootOf(fsys disk.FS) bootHash {
	id := disk.BootID(fsys)
	if id == "" {
		return 0
	}
	hash := fnv.New64a()
	hash.Write([]byte(id))
	return bootHash(hash.Sum64())
}

func sumOfSums(sums []word) uint32 {
	b := make([]byte, 0, 4*len(sums))
	for _, w := range sums {
		b = le.AppendUint32(b, uint32(w))
	}
	return crc32.Checksum(b, castagnoli)
}

func (e entry) encode(s seed) []byte {
	b := le.AppendUint32(le.AppendUint64(make([]byte, 0, entrySize), uint64(e.start)), uint32(e.length()))
	b = le.AppendUint32(le.AppendUint64(le.AppendUint32(b, e.sum), uint64(e.boot)), 0)
	return le.AppendUint32(b, s.seal(b, 0))
}

func decodeEntry(b []byte, s seed) (e entry, sound bool) {
	start := int64(le.Uint64(b))
	e = entry{span{start, start + int64(le.Uint32(b[8:]))}, le.Uint32(b[12:]), bootHash(le.Uint64(b[16:]))}
	return e, le.Uint32(b[entrySize-4:]) == s.seal(b[:entrySize-4], 0)
}

// A journal lets direct writes outlive a killed process before the map on the drive has them. Its file is an array of
// entries and a copy of that, and is made on first use. It is not synced while the overlay is open, and needs no order:
// an entry is replaced only once the map has its write.
type journal struct {
	fs   disk.FS
	name string
	boot bootHash
	file atomic.Pointer[disk.File]
	// creating keeps a second writer from emptying the file that the first has made.
	creating *semaphore.Weighted
}

func (j *journal) put(ctx context.Context, slot int, e []byte) error {
	if j.file.Load() == nil {
		if err := j.create(ctx); err != nil {
			return err
		}
	}
	for _, array := range []int64{0, secondEntries} {
		if _, err := (*j.file.Load()).WriteAt(e, array+int64(slot)*entrySize); err != nil {
			return err
		}
	}
	return nil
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
		err = f.mapEntries(entries)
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
	all := make([]byte, min(size/entrySize, 2*maxEntries)*entrySize)
	if _, err := file.ReadAt(all, 0); err != nil {
		return nil, err
	}
	seen := map[entry]bool{}
	for encoded := range slices.Chunk(all, entrySize) {
		e, sound := decodeEntry(encoded, f.sectors.seed)
		if !sound || seen[e] || e.length() > maxDirect || checkRange(e.start, e.length(), f.header.Size) != nil {
			continue
		}
		seen[e] = true
		mapped, err := e.all(true, f.sectors.extent)
		if err != nil {
			return nil, err
		}
		if !mapped {
			entries = append(entries, e)
		}
	}
	return entries, nil
}

// mapEntries maps the entries whose data is whole. A loss of power may have torn any of them, since none was flushed,
// and their guests have gone with it. Without one, a write whose data is not whole is lost, and its guest must learn that.
func (f *files) mapEntries(entries []entry) error {
	// Only what the drive has may count, and not pages that a failed sync left behind.
	if err := errors.Join(f.data.Sync(), f.data.DropCache()); err != nil {
		return err
	}
	var data []byte
	var losses []span
	for _, e := range entries {
		data = slices.Grow(data[:0], int(e.length()))[:e.length()]
		if _, err := f.data.ReadAt(data, e.start); err != nil {
			return err
		}
		if sums := f.sectors.seed.words(data, e.start); sumOfSums(sums) == e.sum {
			if err := f.markUnwritten(mark{e.span, summed, sums}); err != nil {
				return err
			}
		} else if e.boot != 0 && e.boot == f.journal.boot {
			losses = append(losses, e.span)
		}
	}
	for _, s := range losses {
		if err := f.markUnwritten(mark{span: s, all: lost}); err != nil {
			return err
		}
	}
	return f.sectors.store(f.sectors.changes())
}

// markUnwritten applies a mark to those of its sectors that the map lacks.
func (f *files) markUnwritten(k mark) error {
	for off := k.start; off < k.end; {
		n, written, err := f.sectors.extent(off, k.end-off)
		if err == nil && !written {
			part := mark{span: span{off, off + n}, all: k.all}
			if k.sums != nil {
				part.sums = k.sums[(off-k.start)/disk.SectorSize:][:n/disk.SectorSize]
			}
			err = f.sectors.mark(part)
		}
		if err != nil {
			return err
		}
		off += n
	}
	return nil
}
