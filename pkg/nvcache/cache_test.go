package nvcache

import (
	"context"
	"errors"
	"slices"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/paceline-io/paceline/internal/testenv"
)

func TestThresholdsAndOrder(t *testing.T) {
	for name, c := range map[string]struct {
		high, low int
		tracks    int64 // the last of them sets off destaging
		want      []int64
	}{
		"dual":         {50, 25, 9, []int64{1, 2, 3, 4, 5}},
		"single":       {50, 50, 9, []int64{1}},
		"write-behind": {100, 100, 17, []int64{1}},
	} {
		t.Run(name, func(t *testing.T) {
			testenv.InVirtualTime(t, func(t *testing.T) {
				r := newRig(t, c.high, c.low)
				for track := range c.tracks - 1 {
					check(t, r.write(1, track*trackSize, trackSize))
				}
				check(t, r.write(2, 0, trackSize)) // a hit, which makes track 0 the most recent
				if synctest.Wait(); len(r.destaged) > 0 {
					t.Fatalf("destaged %v at the threshold", r.destaged)
				}
				check(t, r.write(1, (c.tracks-1)*trackSize, trackSize))
				if synctest.Wait(); !slices.Equal(r.destaged, c.want) {
					t.Errorf("destaged %v, want %v", r.destaged, c.want)
				}
				_, cached, err := r.volume.Extent(trackSize, trackSize)
				if full := c.high == 100; err != nil || cached == full {
					t.Errorf("clean track cached: %t, %v; it should stay until its room is needed", cached, err)
				}
				r.want(1, trackSize, int(c.tracks-1)*trackSize)
			})
		})
	}
}

func TestHotTrackDoesNotPinTheLog(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		r := newRig(t, 90, 15)
		check(t, r.write(1, 0, sector))
		for i := range 2000 { // about 16 laps, with the cache never near its threshold
			check(t, r.write(byte(i), sector, sector))
			synctest.Wait()
		}
		if len(r.destaged) != 1 {
			t.Errorf("%d writes reached the backing, want only the one that frees the old sector", len(r.destaged))
		}
		r.want(1, 0, sector)
		r.want(1999%256, sector, sector)
	})
}

func TestZeroTakesTwoSectors(t *testing.T) {
	r := newRig(t, 90, 15)
	check(t, r.write(1, 0, len(r.data)))
	r.want(1, 0, len(r.data))
	before := r.cache.log.head.Load()
	check(t, r.volume.Zero(t.Context(), sector, int64(len(r.data))-sector))
	if n := r.cache.log.head.Load() - before; n != 2*sector {
		t.Errorf("zeroing took %d bytes of the log", n)
	}
	r.want(1, 0, sector)
	r.want(0, sector, len(r.data)-sector)
}

func TestFlushesShareASync(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		r := newRig(t, 90, 15)
		syncs := 0
		r.onSync = func() error { syncs++; time.Sleep(time.Millisecond); return nil }
		var writers sync.WaitGroup
		for i := range int64(10) {
			writers.Go(func() {
				if err := errors.Join(r.write(1, i*sector, sector), r.volume.Flush(t.Context())); err != nil {
					t.Error(err)
				}
			})
			synctest.Wait()
		}
		writers.Wait()
		if check(t, r.volume.Flush(t.Context())); syncs != 2 {
			t.Errorf("%d syncs, want one for the first flush and one for those that came meanwhile", syncs)
		}
	})
}

func TestNothingIsAcknowledgedAfterAFailedSync(t *testing.T) {
	r := newRig(t, 90, 15)
	r.onSync = func() error { r.onSync = nil; return syscall.EIO } // as the kernel does, it reports the loss once
	check(t, r.write(1, 0, sector))
	for i, err := range []error{
		r.volume.Flush(t.Context()), r.volume.Flush(t.Context()), r.write(2, 0, sector),
		r.volume.Read(make([]byte, sector), 0, nil), r.cache.Close(),
	} {
		if !errors.Is(err, syscall.EIO) {
			t.Errorf("call %d gave %v", i, err)
		}
	}
}

func TestFullBackingFailsWritesAndLosesNone(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		r := newRig(t, 90, 15)
		r.broken = syscall.ENOSPC
		check(t, r.write(1, 0, MinBytes))
		if err := r.write(2, MinBytes, sector); !errors.Is(err, syscall.ENOSPC) {
			t.Fatalf("a write to the full cache gave %v", err)
		}
		r.want(1, 0, MinBytes)
		r.locked(func() { r.broken = nil })
		time.Sleep(2 * retryDelay)
		check(t, r.write(2, MinBytes, 4*MinBytes))
		r.want(1, 0, MinBytes)
	})
}

func TestBrokenBackingStopsOnlyItsVolumeAndLosesNothing(t *testing.T) {
	r := newRig(t, 90, 15)
	r.locked(func() { r.broken = syscall.EIO })
	check(t, r.write(1, 0, MinBytes/2))
	other, err := r.cache.Attach(ID{2}, &rig{})
	check(t, err)
	check(t, other.Write(t.Context(), make([]byte, 8*MinBytes), 0))
	if err := r.write(2, 0, sector); !errors.Is(err, ErrClosed) || !errors.Is(err, syscall.EIO) {
		t.Errorf("a write to the broken volume gave %v", err)
	}
	check(t, r.cache.Close())
	r.broken = nil
	check(t, r.open())
	r.want(1, 0, MinBytes/2)
}

func TestStreamThatIsNotFlushedNeverSyncsTheLog(t *testing.T) {
	r := newRig(t, 90, 15)
	r.locked(func() { r.onSync = func() error { return errors.New("the log was synced") } })
	check(t, r.write(1, 0, 8*MinBytes))
	r.want(1, 0, 8*MinBytes)
}

func TestStalledWriteEndsWithItsContext(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		r := newRig(t, 90, 15)
		r.syncTakes = time.Hour
		check(t, r.write(1, 0, MinBytes))
		synctest.Wait()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := r.volume.Write(ctx, make([]byte, sector), MinBytes); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("the write gave %v", err)
		}
	})
}

func TestConfigure(t *testing.T) {
	r := newRig(t, 90, 15)
	for i, s := range []Settings{settings(4*MinBytes, 80, 20, trackSize), settings(MinBytes, 80, 20, 3*trackSize)} {
		check(t, r.write(byte(i+1), 0, 3*MinBytes), r.cache.Configure(s))
		r.want(byte(i+1), 0, 3*MinBytes)
		if e, err := r.memory.Stat(logName); err != nil || e.Size != ringStart+2*s.Bytes {
			t.Errorf("with %+v the file is %+v, %v", s, e, err)
		}
	}
	for _, s := range []Settings{
		settings(1, 90, 15, 512), settings(MinBytes, 10, 20, 512), settings(MinBytes, 101, 0, 512), settings(MinBytes, 9, -1, 512),
		settings(MinBytes, 9, 1, 0), {MinBytes, Cleaning{"mru", Dual, 90, 15}, r.config.Model}, {MinBytes, Cleaning{LRU, "never", 90, 15}, r.config.Model},
	} {
		if r.cache.Configure(s) == nil {
			t.Errorf("accepted %+v", s)
		}
	}
}

func TestOnlyWritesThatAreEachFlushedGoToTheDriveEarly(t *testing.T) {
	for _, c := range []struct{ writesAFlush, early int }{{1, 11}, {2, 0}, {12, 0}} {
		r := newRig(t, 90, 25)
		for i := range 12 {
			check(t, r.write(1, int64(i)*sector, sector))
			if (i+1)%c.writesAFlush == 0 {
				check(t, r.volume.Flush(t.Context()))
			}
		}
		if r.started != c.early {
			t.Errorf("with %d writes for each flush, %d of 12 went early, want %d", c.writesAFlush, r.started, c.early)
		}
	}
}
