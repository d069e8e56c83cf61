package overlay

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"path"
	"syscall"

	"golang.org/x/sync/semaphore"

	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/nvcache"
)

const (
	// dataName is as long as the volume, and holds each written sector at its own offset.
	dataName = "overlay.data"
	// mapName holds the header and the sector map. An overlay exists for as long as it does.
	mapName = "overlay.map"
	// A longWrite goes to the drive at once. Shorter ones gain more by being sent together.
	longWrite = 128 << 10
	// allChanges is the weight of files.changing.
	allChanges = math.MaxInt32
)

// files is an overlay on disk. The write cache destages into it, and direct writes go straight to it.
type files struct {
	header        header // as it was when the files were opened; the map has the present one
	data, mapFile disk.File
	sectors       *sectorMap
	journal       journal
	direct        *directWrites
	// committing admits one commit at a time. The kernel reports a lost write to one sync only.
	committing *semaphore.Weighted
	changing   *semaphore.Weighted
	damage     damageList
}

func newFiles(fsys disk.FS, dir string) *files {
	f := &files{committing: semaphore.NewWeighted(1), changing: semaphore.NewWeighted(allChanges)}
	f.journal = journal{fs: fsys, name: path.Join(dir, journalName), boot: bootOf(fsys), creating: semaphore.NewWeighted(1)}
	// After an error the writes stay in the journal, and the next flush reports the cause.
	f.direct = newDirectWrites(func() { _ = f.commitDirect(context.Background()) })
	return f
}

func createFiles(fsys disk.FS, dir string, h header) (_ *files, err error) {
	f := newFiles(fsys, dir)
	h.Version, h.Tree = formatVersion, pageSize
	f.header = h
	defer f.closeAfter(&err)
	if f.data, err = fsys.Create(path.Join(dir, dataName)); err != nil {
		return nil, err
	}
	if err := errors.Join(f.data.Truncate(h.Size), f.data.Sync()); err != nil {
		return nil, err
	}
	if f.mapFile, err = fsys.Create(path.Join(dir, mapName)); err != nil {
		return nil, err
	}
	f.sectors = newSectorMap(f.mapFile, h)
	if err := f.sectors.create(); err != nil {
		return nil, err
	}
	if err := fsys.SyncDir(dir); err != nil {
		return nil, err
	}
	return f, nil
}

func openFiles(fsys disk.FS, dir string, cache nvcache.ID) (_ *files, err error) {
	f := newFiles(fsys, dir)
	defer f.closeAfter(&err)
	if f.mapFile, err = fsys.Open(path.Join(dir, mapName)); err != nil {
		return nil, err
	}
	// The map skips writes that would not change it, so what it reads must be what the drive has, and not pages that
	// a killed process or a failed sync left behind.
	if err := errors.Join(f.mapFile.Sync(), f.mapFile.DropCache()); err != nil {
		return nil, err
	}
	if f.header, err = mendHeader(f.mapFile); err != nil {
		return nil, err
	}
	if f.header.CacheID != cache {
		return nil, fmt.Errorf("write cache %s, which held its latest writes, is gone; the present one is %s", f.header.CacheID, cache)
	}
	if f.data, err = fsys.Open(path.Join(dir, dataName)); err != nil {
		return nil, err
	}
	if err := checkSize(f.data, dataName, f.header.Size); err != nil {
		return nil, err
	}
	f.sectors = newSectorMap(f.mapFile, f.header)
	if err := f.sectors.open(); err != nil {
		return nil, err
	}
	if err := f.replayJournal(); err != nil {
		return nil, err
	}
	return f, nil
}

func checkSize(f disk.File, name string, want int64) error {
	size, err := f.Size()
	if err == nil && size < want {
		return fmt.Errorf("%w: %s has %d bytes instead of %d", ErrDamaged, name, size, want)
	}
	return err
}

func peekHeader(fsys disk.FS, dir string) (header, error) {
	f, err := fsys.Open(path.Join(dir, mapName))
	if err != nil {
		return header{}, err
	}
	defer f.Close()
	h, _, err := readHeader(f)
	return h, err
}

// removeMap durably ends the existence of the overlay in dir, if there is one.
func removeMap(fsys disk.FS, dir string) error {
	err := fsys.Remove(path.Join(dir, mapName))
	if err == nil || errors.Is(err, fs.ErrNotExist) { // an earlier try may have removed it and got no further
		err = fsys.SyncDir(dir)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("discard the overlay in %s: %w", dir, err)
	}
	return nil
}

func (f *files) closeAfter(err *error) {
	if *err != nil {
		*err = errors.Join(*err, f.close())
	}
}

// close returns once nothing uses the files any more, but for reads.
func (f *files) close() error {
	f.direct.close()
	_ = f.committing.Acquire(context.Background(), 1) // fails only with its context
	defer f.committing.Release(1)
	err := f.journal.close()
	for _, file := range []disk.File{f.data, f.mapFile} {
		if file != nil {
			err = errors.Join(err, file.Close())
		}
	}
	return err
}

// write puts p in the data file, and marks it in memory.
func (f *files) write(p []byte, off int64, sums []word) error {
	if _, err := f.data.WriteAt(p, off); err != nil {
		return err
	}
	if len(p) >= longWrite {
		f.data.StartSync(off, int64(len(p)))
	}
	f.damage.remove(span{off, off + int64(len(p))})
	err := f.sectors.markSums(off, sums)
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		err = f.markExceptLegacy(off, sums)
	}
	return err
}

// markExceptLegacy leaves to the migration the sectors that the bitmap already has, so overwriting them takes no space.
func (f *files) markExceptLegacy(off int64, sums []word) error {
	for len(sums) > 0 {
		n, kind, err := f.sectors.run(off, int64(len(sums))*disk.SectorSize, nil)
		if err == nil && kind != legacy {
			err = f.sectors.markSums(off, sums[:n/disk.SectorSize])
		}
		if err != nil {
			return err
		}
		off, sums = off+n, sums[n/disk.SectorSize:]
	}
	return nil
}

// shared runs a change of the data file or the map, beside others.
func (f *files) shared(change func() error) error {
	_ = f.changing.Acquire(context.Background(), 1) // fails only with its context
	defer f.changing.Release(1)
	return change()
}

// exclusively runs work while no change is under way, so that the data and the map agree wherever the cache has nothing.
func (f *files) exclusively(ctx context.Context, work func() error) error {
	if err := f.changing.Acquire(ctx, allChanges); err != nil {
		return err
	}
	defer f.changing.Release(allChanges)
	return work()
}

func (f *files) evict(s span) { disk.Evict(f.data, s.start, s.length()) }
