package boot

import (
	"time"

	"github.com/paceline-io/paceline/agent/internal/fetch"
	"github.com/paceline-io/paceline/internal/pool"
)

// together is how close in time two reads must begin to be taken for parallel ones, even if neither had to wait.
const together = 20 * time.Microsecond

// tally adds up a boot's figures.
type tally struct {
	since   time.Time // what the node had before then is warm
	figures pool.Boot
	reads   []read

	// Reads in parallel would have waited side by side, so of each such group only the longest counts.
	group           group
	avoided, passed time.Duration
}

// read is a first read of a chunk, for the timeline.
type read struct {
	at   time.Time
	from *[pool.Slices]int32
}

type group struct {
	began, ended time.Time
	hit, cold    time.Duration
}

// count books the instance's first read of a chunk. A prefetch is credited to the first instance on the node that
// reads its chunk: without prefetch, that one would have fetched it for the others.
func (t *tally) count(arrival fetch.Arrival, firstOnNode bool, asked, got time.Time) {
	if arrival.At.Before(t.since) {
		t.figures.Local++
		t.figures.Warm++
		t.note(asked, &t.figures.Timeline.Local)
		return
	}
	if asked.Sub(t.group.began) > together && !asked.Before(t.group.ended) {
		t.closeGroup()
		t.group.began = asked
	}
	t.group.ended, t.group.cold = got, max(t.group.cold, arrival.Cold)

	switch {
	case firstOnNode && arrival.Prefetched:
		t.figures.Hits++
		t.note(asked, &t.figures.Timeline.Hits)
		t.group.hit = max(t.group.hit, arrival.Seen)
	case firstOnNode && arrival.Remote:
		t.figures.OnDemand++
		t.note(asked, &t.figures.Timeline.OnDemand)
	default:
		t.figures.Local++
		t.note(asked, &t.figures.Timeline.Local)
	}
}

func (t *tally) note(asked time.Time, from *[pool.Slices]int32) {
	t.reads = append(t.reads, read{asked, from})
}

func (t *tally) closeGroup() {
	waited := t.group.ended.Sub(t.group.began)
	t.avoided += max(0, t.group.hit-waited)
	t.passed += t.group.cold - waited
	t.group = group{}
}

// end returns the figures. Only the first call's arguments count.
//
// queued is for how much of the boot some task on the node was waiting for a processor. A fetch that moves to the
// background then only takes the processor from another task, so that share of the boot saves nothing.
func (t *tally) end(s span, queued time.Duration) pool.Boot {
	if t.figures.Duration == 0 {
		t.closeGroup()
		duration := max(s.to.Sub(s.from), 1)
		free := 1 - min(1, float64(queued)/float64(duration))
		t.figures.Duration, t.figures.Avoided = duration, time.Duration(free*float64(t.avoided))
		t.figures.Unaided = max(0, duration+time.Duration(free*float64(t.passed)))
		t.figures.BeganUnixMicro, t.figures.End = s.from.UnixMicro(), s.end
		for _, r := range t.reads {
			at := min(max(0, r.at.Sub(s.from)), duration) // a probe comes before the span
			r.from[min(at*pool.Slices/duration, pool.Slices-1)]++
		}
		t.reads = nil
	}
	return t.figures
}
