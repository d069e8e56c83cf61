package prefetch

import (
	"context"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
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
	synctest.Test(t, func(t *testing.T) {
		s := NewScheduler()
		s.Offer([]Hint{{1, 2, time.Second}, {2, 9, 5 * time.Second}, {3, 9, time.Second}, {4, 9, 0}, {5, 1, 0}, {3, 10, 0}})
		s.Skip(4)
		started := running(t, s, 1)
		time.Sleep(time.Minute)
		s.Offer([]Hint{{2, 20, 0}})
		if got, want := started(), []int64{3, 2, 1, 5}; !slices.Equal(got, want) {
			t.Errorf("fetched %v, want %v: most accessed first, then earliest, each once, none that was read", got, want)
		}
	})
}

func TestSchedulerGivesWay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := NewScheduler()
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
