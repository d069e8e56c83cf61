package prefetch

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/paceline-io/paceline/internal/testenv"
)

// fetchTimes runs a paced scheduler for a while with fetches that take no time, and returns when each hint was fetched.
func fetchTimes(t *testing.T, hints []Hint, during func(*Scheduler)) map[int64]time.Duration {
	s, began := NewScheduler(Options{Paced: true}), time.Now()
	s.Offer(hints)
	var mu sync.Mutex
	times := map[int64]time.Duration{}
	ctx, stop := context.WithCancel(t.Context())
	go func() {
		defer stop()
		during(s)
	}()
	s.Run(ctx, 8, func(_ context.Context, chunk int64) {
		mu.Lock()
		defer mu.Unlock()
		times[chunk] = time.Since(began)
	})
	return times
}

// follow reads the hints, which are in order, at their times divided by speed.
func follow(hints []Hint, speed time.Duration) func(*Scheduler) {
	return func(s *Scheduler) {
		began := time.Now()
		for _, hint := range hints {
			time.Sleep(hint.Mean/speed - time.Since(began))
			synctest.Wait()
			s.Read(hint.Chunk)
		}
	}
}

func TestPacedHintsArriveInTime(t *testing.T) {
	for seed := range uint64(10) {
		testenv.InVirtualTime(t, func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			var hints []Hint
			for at := time.Duration(0); len(hints) < 400; at += time.Duration(random.Int64N(int64(2 * time.Second))) {
				for range 1 + random.IntN(150) {
					hints = append(hints, Hint{Chunk: int64(len(hints)), Mean: at})
					at += time.Millisecond
				}
			}
			speed := time.Duration(1 + seed%2)
			times := fetchTimes(t, hints, follow(hints, speed))
			for _, hint := range hints {
				if at, ok := times[hint.Chunk]; !ok || at > max(0, (hint.Mean-leadTime)/speed)+paceStep {
					t.Fatalf("seed %d: %+v was fetched at %v (%v), at speed %d", seed, hint, at, ok, speed)
				}
			}
		})
	}
}

func TestPacedHintsAreSpreadOut(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		hints := []Hint{{}}
		for chunk := range int64(1000) {
			hints = append(hints, Hint{Chunk: 1 + chunk, Mean: 10 * time.Second})
		}
		var perSecond [11]int
		for _, at := range fetchTimes(t, hints, follow(hints, 1)) {
			perSecond[at/time.Second]++
		}
		if slices.Max(perSecond[:]) > 110*paceMargin+paceBatch || perSecond[0] < 100 || perSecond[10] > 0 {
			t.Errorf("the fetches of each second are %v", perSecond)
		}
	})
}

func TestBusyNodeFetchesOnlyWhatIsDue(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		var busy atomic.Bool
		busy.Store(true)
		s := NewScheduler(Options{Paced: true, ReadAhead: true, Busy: busy.Load})
		s.Offer([]Hint{{Chunk: 1}, {Chunk: 2, Mean: 10 * time.Second}})
		s.Read(100)
		started := running(t, s, 100)
		time.Sleep(5 * time.Second)
		if got := started(); !slices.Equal(got, []int64{1}) {
			t.Errorf("while the node is busy, %v are fetched", got)
		}
		busy.Store(false)
		time.Sleep(busyPause)
		if got := started(); !slices.Contains(got, 2) || !slices.Contains(got, 101) {
			t.Errorf("once it is not, %v are", got)
		}
	})
}

func TestHintsArePaidForWhenTheirTimeHasCome(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		s := NewScheduler(Options{})
		offer := func(from, count int64, mean time.Duration) {
			for chunk := range count {
				s.Offer([]Hint{{Chunk: from + chunk, Mean: mean}})
			}
		}
		offer(0, 1, 0)
		s.Read(0)
		offer(1000, 1000, time.Second)
		offer(2000, 2, 2*time.Second)
		started := running(t, s, 10_000)
		if got := len(started()); got != 1002 {
			t.Errorf("%d hints were fetched before their time", got)
		}
		s.Read(2000)
		offer(3000, 1, time.Minute)
		if got := len(started()); got != 1003 {
			t.Errorf("after one read out of order, %d hints have been fetched", got)
		}
		s.Read(2001)
		offer(4000, 1, time.Minute)
		if got := len(started()); got != 1003 {
			t.Errorf("after the instance passed a thousand hints by, %d have been fetched", got)
		}
	})
}

func TestElapsedLeavesOutWaits(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		s := NewScheduler(Options{})
		s.Offer([]Hint{{Chunk: 2}})
		time.Sleep(time.Hour)
		s.Read(1)
		time.Sleep(time.Second)
		one, behindOne := s.Wait(1)
		time.Sleep(time.Minute)
		s.Read(2)
		other, behindOther := s.Wait(2)
		one()
		time.Sleep(time.Minute)
		other()
		time.Sleep(time.Second)
		if got := s.Elapsed(); got != 2*time.Second+time.Microsecond {
			t.Errorf("after two seconds of its own and a read during a wait, the instance is at %v", got)
		}
		if behindOne || !behindOther {
			t.Errorf("behind is %v for a chunk without a hint, and %v for one with", behindOne, behindOther)
		}
	})
}

func TestWindowOpensGraduallyAndOnlyAtFullTrust(t *testing.T) {
	for unhinted, want := range map[int64][]int{0: {8, 16, 30, 30}, 4: {8, 8, 8, 8}} {
		testenv.InVirtualTime(t, func(t *testing.T) {
			s := NewScheduler(Options{Window: func() int { return 30 }})
			for chunk := range unhinted {
				s.Read(1000 + chunk)
			}
			for chunk := range int64(100) {
				s.Offer([]Hint{{Chunk: chunk}})
			}
			started, before := running(t, s, 50), 0
			var got []int
			for range want {
				now := len(started())
				got, before = append(got, now-before), now
				time.Sleep(time.Second)
			}
			if !slices.Equal(got, want) {
				t.Errorf("after %d reads without a hint, the fetches of each second are %v, want %v", unhinted, got, want)
			}
		})
	}
}
