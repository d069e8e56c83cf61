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

	// Reads in parallel would have waited side by side, so of each such group only the longest counts.
	group           group
	avoided, passed time.Duration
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
		t.group.hit = max(t.group.hit, arrival.Seen)
	case firstOnNode && arrival.Remote:
		t.figures.OnDemand++
	default:
		t.figures.Local++
	}
}

func (t *tally) closeGroup() {
	waited := t.group.ended.Sub(t.group.began)
	t.avoided += max(0, t.group.hit-waited)
	t.passed += t.group.cold - waited
	t.group = group{}
}

// end returns the figures. Only the first call's duration counts.
func (t *tally) end(duration time.Duration) pool.Boot {
	if t.figures.Duration == 0 {
		t.closeGroup()
		t.figures.Duration, t.figures.Avoided, t.figures.Unaided = duration, t.avoided, max(0, duration+t.passed)
	}
	return t.figures
}
