package evict

import (
	"math"
	"runtime"
	"testing"
	"time"
)

func TestLRUEvictsTheLeastRecent(t *testing.T) {
	r := newRig(t, LRU, 3, 0)
	r.read(0, 1, 10)
	r.read(1, 3, 1)
	r.read(1, 2, 1)
	r.prefetch(3, 5)
	r.holds(0, 3, 1, 1)
	r.holds(1, 2, 1, 1)
}

func TestCountingPolicies(t *testing.T) {
	for _, policy := range []Policy{LFU, WTinyLFU} {
		t.Run(string(policy)+" outlasts a scan", func(t *testing.T) {
			r := newRig(t, policy, 100, 0)
			r.read(0, 50, 10)
			r.read(100, 300, 1)
			r.holds(0, 50, 50, 50)
		})
		t.Run(string(policy)+" prefers the read to the prefetched", func(t *testing.T) {
			r := newRig(t, policy, 100, 0)
			r.read(0, 50, 1)
			r.prefetch(100, 180)
			r.holds(0, 50, 50, 50)
		})
		t.Run(string(policy)+" inherits the counts", func(t *testing.T) {
			r := newRig(t, LRU, 100, 0)
			r.read(50, 100, 1)
			r.read(0, 50, 10)
			r.configure(policy, 0)
			r.read(100, 300, 1)
			r.holds(0, 50, 50, 50)
		})
	}
}

func TestUsesCountOncePerPeriod(t *testing.T) {
	r := newRig(t, WTinyLFU, 100, 0)
	burst := func(n int) {
		for range 5 {
			r.now += time.Second
			r.Use(digest(n), r.now)
		}
	}
	counts := func(n int, want uint8) {
		t.Helper()
		uses, estimate := r.find(digest(n)).uses, r.policy.(*tinyLFU).sketch.estimate(digest(n).Key())
		if uses != want || estimate != uint64(want) {
			t.Fatalf("chunk %d has %d uses, and %d in the sketch; want %d", n, uses, estimate, want)
		}
	}
	burst(0) // read before it arrives
	r.prefetch(0, 2)
	counts(0, 1)
	counts(1, 0)
	for want := range uint8(maxUses + 5) {
		for n := range 2 {
			burst(n)
			counts(n, min(want+1, maxUses))
		}
		r.now = r.now.Truncate(period) + period
	}
}

func TestWTinyLFUOutlastsAScanOfManyTimesItsSize(t *testing.T) {
	r := newRig(t, WTinyLFU, 1000, 0)
	r.read(0, 700, 10)
	r.read(1000, 21_000, 1)
	r.holds(0, 700, 690, 700) // the ten in the window were never protected
}

func TestTheLongestTimeToLiveDoesNotOverflow(t *testing.T) {
	r := newRig(t, LRU, 100, math.MaxInt64)
	r.read(0, 100, 1)
	r.Expire(1000*time.Hour, 100)
	r.holds(0, 100, 100, 100)
}

func TestSketchKeepsItsCountsWhenItGrowsAndHalvesThemInTime(t *testing.T) {
	const keys, entries = 20, 1000
	s := newSketch()
	check := func(divisor uint64) {
		t.Helper()
		for key := range uint64(keys) {
			if got, want := s.estimate(key), min(key, maxUses)/divisor; got != want {
				t.Fatalf("key %d has the count %d, want %d", key, got, want)
			}
		}
	}
	for key := range uint64(keys) {
		for range key {
			s.add(key, keys)
		}
	}
	check(1)
	s.fit(entries)
	check(1)
	for range usesPerReset * entries {
		s.add(keys, entries)
	}
	check(2)
}

// BenchmarkIndex reads twice as many chunks as a full cache of 10 GiB holds, and reports that cache's memory.
func BenchmarkIndex(b *testing.B) {
	const entries = 120_000
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	for _, policy := range Policies() {
		b.Run(string(policy), func(b *testing.B) {
			before := heap()
			r := newRig(b, policy, entries, time.Hour)
			r.read(0, 2*entries, 1)
			for i := uint64(0); b.Loop(); i++ {
				n := int(mix(i) % (2 * entries))
				r.now += time.Millisecond
				r.prefetch(n, n+1)
				r.Use(digest(n), r.now)
			}
			b.ReportMetric((heap()-before)/entries, "B/entry")
			r.holds(0, 2*entries, entries, entries)
		})
	}
}
