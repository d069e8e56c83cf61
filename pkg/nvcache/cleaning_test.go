package nvcache

import (
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/pkg/disk"
)

func (r *rig) clean(c Cleaning) {
	r.t.Helper()
	s := r.config.Settings
	s.Cleaning = c
	check(r.t, r.cache.Configure(s))
}

func (r *rig) wantDestaged(tracks ...int64) {
	r.t.Helper()
	synctest.Wait()
	r.locked(func() {
		if !slices.Equal(r.destaged, tracks) {
			r.t.Errorf("destaged %v, want %v", r.destaged, tracks)
		}
	})
}

func TestOrders(t *testing.T) {
	for order, want := range map[Order]int64{LRU: 1, STF: 7, LST: 12} {
		testenv.InVirtualTime(t, func(t *testing.T) {
			r := newRig(t, 90, 15)
			check(t, r.write(1, 1*trackSize, 4*sector), r.write(1, 12*trackSize, trackSize), r.write(1, 7*trackSize, 4*sector))
			r.wantDestaged()
			r.clean(Cleaning{order, Single, 10, 0}) // a live change, after which any one track is too much
			r.wantDestaged(want)
		})
	}
}

func TestIdleCleaningWaitsForReadsToEnd(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		r := newRig(t, 90, 15)
		r.kill()
		readsEnd := time.Now().Add(time.Second)
		r.config.SinceRead = func() time.Duration { return max(0, time.Since(readsEnd)) }
		r.config.Cleaning = Cleaning{LRU, Idle, 50, 25}
		check(t, r.open())
		for track := range int64(9) {
			check(t, r.write(1, track*trackSize, trackSize))
		}
		time.Sleep(time.Second)
		r.wantDestaged(0) // for the high threshold
		time.Sleep(2 * leastIdle)
		r.wantDestaged(0, 1, 2, 3, 4)
	})
}

func TestBusyVolumeDoesNotStarveAnother(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		r := newRig(t, 90, 15)
		r.syncTakes = time.Millisecond
		quiet, err := r.cache.Attach(ID{2}, r)
		check(t, err)
		var busy sync.WaitGroup
		for i := range int64(60) {
			busy.Go(func() { check(t, r.write(1, i*4*trackSize, 4*trackSize)) })
		}
		synctest.Wait()
		before := r.cache.Stats().Writes
		check(t, quiet.Write(t.Context(), make([]byte, sector), 250*trackSize))
		// Behind the whole queue it would see 56. Those that fit in the room just made may pass it on its way out.
		if passed := r.cache.Stats().Writes - before; before > 10 || passed > 10 {
			t.Errorf("a write waited for %d of the other volume's %d", passed, 60-before)
		}
		busy.Wait()
	})
}

func TestStats(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		r := newRig(t, 100, 100)
		check(t, r.write(1, 0, MinBytes), r.write(2, trackSize, sector), r.write(3, MinBytes, sector), r.volume.Flush(t.Context()))
		r.want(2, trackSize, sector)
		r.want(0, 2*MinBytes, sector)
		synctest.Wait()
		want := Stats{Writes: 3, WriteHits: 1, StalledWrites: 1, Reads: 2, ReadHits: 1, Flushes: 1, DiskWrites: 1, DirtyBytes: MinBytes - trackSize + sector}
		if got := r.cache.Stats(); got != want {
			t.Errorf("got %+v, want %+v", got, want)
		}
	})
}

// The drive takes 10 ms to get anywhere, and a millisecond for a track of 1024 bytes. The cache holds four.
func TestSimulationByHand(t *testing.T) {
	bus := disk.Transfer{BusMBps: 1.024}
	model := disk.Model{Name: "slow", SectorBytes: 512, Read: bus, Write: bus, Flat: disk.Flat{CapacityBytes: 1 << 20, TrackBytes: 1024, SeekMs: 10}}
	for policy, want := range map[Policy]Outcome{
		WriteBehind: {StalledWrites: 1, Service: (7 + 11 + 11) * time.Millisecond},
		Idle:        {Service: (7 + 11) * time.Millisecond},
	} {
		s, err := NewSimulation(model, 4096, Cleaning{LRU, policy, 100, 75})
		check(t, err)
		for i, a := range []struct {
			write bool
			track int64
		}{{true, 2}, {true, 4}, {true, 6}, {true, 8}, {true, 8}, {true, 10}, {false, 10}, {false, 20}} {
			s.Submit(time.Duration(i)*time.Second, disk.Access{Write: a.write, Offset: a.track * 1024, Bytes: 1024})
		}
		want.Reads, want.ReadHits, want.Writes, want.WriteHits, want.DiskWrites, want.DiskExtents = 2, 1, 6, 1, 5, 5
		want.Response = want.Service
		if got := s.Finish(); got != want {
			t.Errorf("%s: got %+v, want %+v", policy, got, want)
		}
	}
}
