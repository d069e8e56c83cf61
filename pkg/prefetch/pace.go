package prefetch

import "time"

const (
	// A hint that is due within leadTime is fetched at once.
	leadTime = 100 * time.Millisecond
	// The others are fetched at paceMargin times the least steady rate that brings each in by then.
	paceMargin = 2
	// They go out in batches, so that the node and its peers are not woken for each chunk.
	paceBatch = 32
	// While the node is busy, the scheduler looks again after busyPause.
	busyPause = 10 * time.Millisecond
	// The rate is worked out anew once in paceStep, and counts hints in steps of that length up to paceHorizon.
	paceStep    = 50 * time.Millisecond
	paceHorizon = time.Minute
)

// pacer spreads the fetching of hints over the time until they are due. A burst would take all of a node's link and
// processors from its guests, for chunks that are needed only seconds later.
type pacer struct {
	interval time.Duration // between fetches
	planned  time.Time     // when that was worked out
	last     time.Time     // when the last fetch was due to start
	batch    int           // fetches that are left of the present one
}

// plan works out the interval, unless it has just done so. position is the instance's time in the profile.
func (p *pacer) plan(hints []Hint, position time.Duration) {
	if time.Since(p.planned) < paceStep {
		return
	}
	var due [paceHorizon/paceStep + 1]int32
	for _, hint := range hints {
		due[min(max(0, hint.Mean-position-leadTime), paceHorizon)/paceStep]++
	}
	p.interval, p.planned = paceHorizon, time.Now()
	var count time.Duration
	for step, n := range due {
		if count += time.Duration(n); count > 0 {
			p.interval = min(p.interval, time.Duration(step+1)*paceStep/(paceMargin*count))
		}
	}
}

// delay returns how long the earliest of the hints must wait before it is asked about again. If that is 0, it counts
// as fetched.
func (p *pacer) delay(hints []Hint, position time.Duration, busy func() bool) time.Duration {
	now := time.Now()
	if hints[0].Mean-position <= leadTime {
		p.last, p.batch = now, paceBatch-1
		return 0
	}
	if busy() {
		return busyPause
	}
	p.plan(hints, position)
	next := p.last.Add(p.interval)
	if p.batch == 0 {
		if next.After(now) {
			return min(next.Sub(now), paceStep)
		}
		p.batch = paceBatch
	}
	p.batch--
	// It makes up for a timer that was late, and not for a long pause.
	if p.last = next; now.Sub(next) > paceStep {
		p.last = now
	}
	return 0
}
