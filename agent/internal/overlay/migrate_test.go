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
