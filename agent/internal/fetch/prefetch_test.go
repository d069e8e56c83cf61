package fetch

import (
	"testing"
	"time"
)

func TestWindowOpensOnlyForWaitsAtDisksWhileReadsMiss(t *testing.T) {
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		took, held  time.Duration
		least, most int
	}{
		"before any prefetch":          {0, 0, queueTarget, queueTarget},
		"a slow link or processor":     {200 * ms, ms, queueTarget, queueTarget},
		"four fifths spent at disks":   {15 * ms, 12 * ms, 5*queueTarget - 1, 5 * queueTarget},
		"nearly all spent at disks":    {100 * ms, 99 * ms, MaxWindow, MaxWindow},
		"a peer that overstates":       {ms, time.Hour, MaxWindow, MaxWindow},
		"a disk with a very long wait": {5 * time.Second, 5*time.Second - ms, queueTarget, queueTarget},
	} {
		var w prefetchWindow
		for range 200 {
			w.observe(c.took, c.held)
			w.miss()
		}
		if got := w.size(); got < c.least || got > c.most {
			t.Errorf("%s: the window is %d, want %d to %d", name, got, c.least, c.most)
		}
	}
}

func TestWindowGrowsWhileQueuesAreShortAndNoReadMisses(t *testing.T) {
	var w prefetchWindow
	prefetch := func(count int, took time.Duration) int {
		for range count {
			w.observe(took, 0)
		}
		return w.size()
	}
	if got := prefetch(2*growthStep, queueDelay/2); got != queueTarget+2 {
		t.Errorf("after two steps the window is %d", got)
	}
	if got := prefetch(1000, queueDelay/2); got != maxQueueTarget {
		t.Errorf("after many quick prefetches the window is %d", got)
	}
	if w.miss(); w.size() != (queueTarget+maxQueueTarget)/2 {
		t.Errorf("after a miss the window is %d", w.size())
	}
	if got := prefetch(200, 2*queueDelay); got != queueTarget {
		t.Errorf("after slow prefetches the window is %d", got)
	}
}
