package overlay

import (
	"bytes"
	"context"
	"errors"
	"path"
	"slices"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/nvcache"
)

func unpaced(context.Context, int) error { return nil }

// createVersion1 writes an overlay of format version 1 that has stamps from start on, and attaches it. The pools in
// cmd/paceline/testdata/released are from that release itself.
func createVersion1(t failer, s *Store, dir string, size, start int64, stamps []stamp) *Overlay {
	t.Helper()
	check(t, s.disk.MkdirAll(dir))
	data, dataErr := s.disk.Create(path.Join(dir, dataName))
	file, mapErr := s.disk.Create(path.Join(dir, mapName))
	check(t, dataErr, mapErr)
	put := func(f disk.File, p []byte, off int64) {
		_, err := f.WriteAt(p, off)
		check(t, err)
	}
	b, pages := bitmap{size: size}, map[int64][]byte{}
	check(t, data.Truncate(size), file.Truncate(b.end()))
	put(file, header{Version: bitmapVersion, Size: size, ID: nvcache.NewID(), CacheID: s.cache.ID()}.encode(), 0)
	for i, stamp := range stamps {
		if off := start + int64(i)*sector; stamp != baseStamp {
			region, bit := off/regionSize, off%regionSize/sector
			if pages[region] == nil {
				pages[region] = make([]byte, pageSize)
			}
			pages[region][bit/8] |= 1 << (bit % 8)
			put(data, stamp.fill(make([]byte, sector), off), off)
		}
	}
	for region, page := range pages {
		if bytes.Count(page, []byte{0xff}) == pageSize {
			put(file, []byte{fullRegion}, pageSize+region)
		} else {
			put(file, []byte{partialRegion}, pageSize+region)
			put(file, page, b.pageOffset(region))
		}
	}
	check(t, data.Sync(), file.Sync(), s.disk.SyncDir(dir), data.Close(), file.Close())
	o, err := s.Attach(dir)
	check(t, err)
	return o
}

// withVersion1 replaces the rig's volume by one of format version 1.
func withVersion1(t *testing.T, stamps []stamp, use func(t *testing.T, r *directRig)) {
	withDirectRig(t, func(t *testing.T, r *directRig) {
		check(t, r.Discard())
		r.Overlay = createVersion1(t, r.store, "v", 4*regionSize, 0, stamps)
		use(t, r)
	})
}

func TestMigrationGivesOldDataChecksums(t *testing.T) {
	stamps := slices.Concat(repeat(1, 3), repeat(baseStamp, regionSectors-3), repeat(0, regionSectors), repeat(2, 9), repeat(baseStamp, 1))
	withVersion1(t, stamps, func(t *testing.T, r *directRig) {
		wantStamps(t, r.Overlay, 0, stamps...)
		check(t, r.Migrate(t.Context(), unpaced))
		r.damage(mapName, pageSize, make([]byte, sector)) // the bitmap is no longer asked
		r.kill(1)
		wantStamps(t, r.Overlay, 0, stamps...)
		if !r.IsAll(Zeros, regionSize, regionSize-leafBytes) {
			t.Error("a trimmed range counts as data")
		}
		r.damage(dataName, 2*regionSize, []byte{0xee})
		wantDamaged(t, r.Overlay, 2*regionSize)
	})
}

func TestMigrationHoldsUpNoGuest(t *testing.T) {
	withVersion1(t, repeat(1, 8), func(t *testing.T, r *directRig) {
		r.fs.once("allocate", mapName, func(allocate func() error) error { time.Sleep(time.Hour); return allocate() })
		var migration sync.WaitGroup
		migration.Go(func() { check(t, r.Migrate(t.Context(), unpaced)) })
		synctest.Wait()
		began := time.Now()
		write(t, r.Overlay, 2, sector, 1)
		check(t, r.Flush(t.Context()))
		if wantStamps(t, r.Overlay, 0, 1, 2, 1); time.Since(began) > 0 {
			t.Errorf("the guest waited for %v of virtual time", time.Since(began))
		}
		migration.Wait()
		r.emptyCache()
		wantStamps(t, r.Overlay, 0, 1, 2, 1)
	})
}

func TestVersion1IsReadOnAFullDiskAndMigratedLater(t *testing.T) {
	withVersion1(t, repeat(1, 8), func(t *testing.T, r *directRig) {
		check(t, r.store.Close())
		r.open()
		r.fs.set(func(op, _ string, do func() error) error {
			if op == "sync" || op == "read" {
				return do()
			}
			return syscall.ENOSPC
		})
		o, err := r.store.Attach("v")
		check(t, err)
		if err := o.Migrate(t.Context(), unpaced); !errors.Is(err, syscall.ENOSPC) {
			t.Errorf("the migration gives %v", err)
		}
		wantStamps(t, o, 7*sector, 1, baseStamp)
		r.fs.hook.Store(nil)
		check(t, o.Migrate(t.Context(), unpaced))
		r.damage(dataName, 0, []byte{0xee})
		wantDamaged(t, o, 0)
	})
}

func TestVersion1IsOverwrittenOnAFullDisk(t *testing.T) {
	withVersion1(t, repeat(1, 1024), func(t *testing.T, r *directRig) {
		r.fs.set(func(op, _ string, do func() error) error {
			if op == "allocate" {
				return syscall.ENOSPC
			}
			return do()
		})
		write(t, r.Overlay, 2, 0, 1024) // eight times the cache
		check(t, r.Flush(t.Context()))
		r.kill(1)
		check(t, r.Migrate(t.Context(), unpaced))
		wantStamps(t, r.Overlay, 0, repeat(2, 1024)...)
	})
}

func TestMigrationDoesNotReadHoles(t *testing.T) {
	fsys, err := disk.Dir(t.TempDir())
	check(t, err)
	want := slices.Concat(repeat(0, regionSectors/2), repeat(1, 1), repeat(0, regionSectors/2-1), repeat(baseStamp, 1))
	o := createVersion1(t, openStore(t, smallConfig(fsys)), "v", 2*regionSize, 0, want)
	check(t, o.files.data.PunchHole(0, regionSize/2), o.files.data.PunchHole(regionSize/2+sector, regionSize))
	if disk.HoleAt(o.files.data, 0) == 0 {
		testenv.Missing(t, "a file system that finds holes")
	}
	read := 0
	check(t, o.Migrate(t.Context(), func(_ context.Context, n int) error { read += n; return nil }))
	if wantStamps(t, o, 0, want...); read == 0 || read > 2*leafBytes {
		t.Errorf("it read %d bytes", read)
	}
}

// The kernel reports lost pages to one sync only, and that need not be the destager's.
func TestSyncThatFailsForAMigrationLosesNoDestagedWrite(t *testing.T) {
	withVersion1(t, repeat(1, 8), func(t *testing.T, r *directRig) {
		r.fs.once("write", dataName, func(write func() error) error { time.Sleep(time.Second); return write() })
		write(t, r.Overlay, 3, 2*regionSize, 1) // its destaging waits
		check(t, r.Flush(t.Context()))
		synctest.Wait()
		r.fs.once("sync", dataName, func(func() error) error {
			time.Sleep(2 * time.Second)
			return errors.Join(r.files.data.PunchHole(2*regionSize, sector), syscall.EIO)
		})
		if r.files.commitAll(t.Context()) == nil {
			t.Fatal("the commit succeeded")
		}
		_ = r.store.Configure(128<<10, nvcache.DefaultCleaning()) // has the log forget what it can
		r.kill(1)
		wantStamps(t, r.Overlay, 2*regionSize, 3)
	})
}
