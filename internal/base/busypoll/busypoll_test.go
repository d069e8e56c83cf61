package busypoll

import (
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/testenv"
)

// brisk returns a wait whose client has sent so many requests at once, in a process with two processors.
func brisk(requests int) *Wait {
	w := new(Wait)
	for range requests {
		w.Begin(true)
		w.End()
	}
	w.most = 1
	return w
}

// polled returns how long a wait polls for a request that comes after pause.
func polled(w *Wait, idle bool, pause time.Duration) time.Duration {
	began := time.Now()
	w.Begin(idle)
	defer w.End()
	for time.Since(began) < pause && w.Again() {
		time.Sleep(time.Microsecond)
	}
	spent := time.Since(began)
	time.Sleep(pause - spent)
	return spent
}

func TestOnlyAnIdleServerWithABriskClientPolls(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		if polled(brisk(streakNeeded-1), true, limit/2) > 0 {
			t.Error("a short streak is polled for")
		}
		if polled(brisk(streakNeeded), false, limit/2) > 0 {
			t.Error("a server with work under way polls")
		}
		w := brisk(streakNeeded)
		for i, step := range []struct{ pause, want time.Duration }{{limit / 2, limit / 2}, {time.Second, limit}, {limit / 2, 0}} {
			if got := polled(w, true, step.pause); got != step.want {
				t.Errorf("wait %d polled for %v, not %v", i, got, step.want)
			}
		}
	})
}

func TestHalfOfTheProcessorsAreLeftFree(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		first, second := brisk(streakNeeded), brisk(streakNeeded)
		first.Begin(true)
		if !first.Again() || polled(second, true, limit/2) > 0 {
			t.Error("not exactly one of two waits polls")
		}
		if first.End(); polled(second, true, limit/2) == 0 || polling.Load() != 0 {
			t.Errorf("the second wait does not get its turn, or %d are left polling", polling.Load())
		}
	})
}
