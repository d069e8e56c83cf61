package prefetch

import (
	"context"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/paceline-io/paceline/internal/testenv"
)

// running runs a scheduler whose fetches take a second each, and returns a function that lists those started.
func running(t *testing.T, s *Scheduler, window int) func() []int64 {
	var mu sync.Mutex
	var started []int64
	go s.Run(t.Context(), window, func(ctx context.Context, chunk int64) {
		mu.Lock()
		started = append(started, chunk)
		mu.Unlock()
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
		}
	})
	return func() []int64 {
		synctest.Wait()
		mu.Lock()
		defer mu.Unlock()
		return slices.Clone(started)
	}
}

func TestSchedulerOrder(t *testing.T) {
	for order, want := range map[Order][]int64{Earliest: {3, 5, 1, 2}, MostAccessed: {3, 2, 1, 5}} {
		testenv.InVirtualTime(t, func(t *testing.T) {
			s := NewScheduler(Options{Order: order})
			s.Offer([]Hint{{1, 2, time.Second}, {2, 9, 5 * time.Second}, {3, 9, time.Second}, {4, 9, 0}, {5, 1, 0}, {3, 10, 0}})
			s.Read(4)
			started := running(t, s, 1)
			time.Sleep(time.Minute)
			s.Offer([]Hint{{2, 20, 0}})
			if got := started(); !slices.Equal(got, want) {
				t.Errorf("order %d fetched %v, want %v: each once, and none that was read", order, got, want)
			}
		})
	}
}

func TestHintsAreFollowedOnlyWhileTheyComeTrue(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		s := NewScheduler(Options{})
		for chunk := range int64(20) {
			s.Read(chunk)
		}
		s.Offer([]Hint{{Chunk: 100}, {Chunk: 101}, {Chunk: 102}, {Chunk: 103}})
		started := running(t, s, 8)
		if got := started(); len(got) != 0 {
			t.Errorf("an instance that reads what nobody else does prefetched %v", got)
		}
		resume := s.Yield()
		if !s.Read(100) || !s.Read(101) || !s.Read(102) {
			t.Error("a hinted read was not reported as such")
		}
		resume()
		if got := started(); !slices.Equal(got, []int64{103}) {
			t.Errorf("once it follows the others, it prefetched %v", got)
		}
	})
}

func TestHintsThatAreNotReadUseUpCredit(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		offer := func(s *Scheduler) func() []int64 {
			for chunk := range int64(1000) {
				s.Offer([]Hint{{Chunk: chunk}})
			}
			return running(t, s, 10_000)
		}
		if got := offer(NewScheduler(Options{}))(); len(got) != 1000 {
			t.Errorf("before the first read, %d hints were fetched", len(got))
		}
		s := NewScheduler(Options{})
		s.Read(5000)
		started := offer(s)
		if got := started(); len(got) != firstCredit {
			t.Errorf("after the first read, %d hints were fetched", len(got))
		}
		s.Read(0)
		if got := started(); len(got) != firstCredit+creditPerHit {
			t.Errorf("after a hit, %d hints were fetched", len(got))
		}
	})
}

func TestReadAheadIsWaryWhereFetchesContend(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		s := NewScheduler(Options{ReadAhead: true, Contention: func() float64 { return 1 }})
		started := running(t, s, 10_000)
		s.Read(1000)
		if got := started(); len(got) != 0 {
			t.Errorf("the first read fetches %v", got)
		}
		for chunk := range int64(100) {
			s.Read(1001 + chunk)
		}
		if got := started(); !slices.Contains(got, 1101) {
			t.Errorf("a long scan fetches %v", got)
		}
	})
}

func TestReadAheadWidensAndStops(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		s := NewScheduler(Options{ReadAhead: true})
		started := running(t, s, 10_000)
		// read returns how many chunks a read made the scheduler fetch, and the furthest.
		read := func(chunk int64) (n int, furthest int64) {
			before := len(started())
			s.Read(chunk)
			for _, fetched := range started()[before:] {
				n, furthest = n+1, max(furthest, fetched-chunk)
			}
			return n, furthest
		}
		scan := func(from int64, when string) {
			for chunk := range int64(200) {
				read(from + chunk)
			}
			if n, furthest := read(from + 200); n != 1 || furthest != reach {
				t.Errorf("%s, a scan fetches %d chunks, up to %d ahead", when, n, furthest)
			}
		}

		if _, furthest := read(1000); furthest < 1 || furthest > 2 {
			t.Errorf("the first read fetches %d ahead", furthest)
		}
		scan(1001, "at first")
		for i := range int64(600) {
			read(10_000 + 100*i)
		}
		if n, _ := read(5000); n != 0 {
			t.Errorf("among scattered reads, one fetches %d chunks", n)
		}
		scan(1_000_000, "after scattered reads")
		s.Follow(true)
		if n, _ := read(6000); n != 0 {
			t.Errorf("behind others, a read fetches %d chunks", n)
		}
		s.Follow(false)
		s.Offer([]Hint{{Chunk: 7000}})
		if n, _ := read(7000); n != 0 {
			t.Errorf("a read that a hint foretold fetches %d chunks", n)
		}
	})
}

func TestSchedulerGivesWay(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		s := NewScheduler(Options{})
		s.Offer([]Hint{{Chunk: 1}, {Chunk: 2}, {Chunk: 3}, {Chunk: 4}, {Chunk: 5}})
		started := running(t, s, 2)
		expect := func(n int, when string) {
			t.Helper()
			if got := started(); len(got) != n {
				t.Fatalf("%s, fetches %v have started, want %d", when, got, n)
			}
		}
		expect(2, "with a window of two")
		resumeOne, resumeOther := s.Yield(), s.Yield()
		time.Sleep(time.Minute)
		expect(2, "during two demand reads")
		resumeOne()
		expect(2, "during one demand read")
		resumeOther()
		expect(4, "after the demand reads")
	})
}
