package boot

import (
	"testing"
	"time"

	"github.com/paceline-io/paceline/agent/internal/fetch"
	"github.com/paceline-io/paceline/internal/pool"
)

func TestTally(t *testing.T) {
	began := time.Unix(1000, 0)
	for queued, avoided := range map[time.Duration]time.Duration{0: time.Second, 5 * time.Second: 750 * time.Millisecond, time.Minute: 0} {
		tally := tally{since: began}
		read := func(second time.Duration, arrival fetch.Arrival) {
			at := began.Add(second * time.Second)
			tally.count(arrival, true, at, at)
		}
		read(0, fetch.Arrival{At: began, Remote: true})
		read(7, fetch.Arrival{At: began, Remote: true, Prefetched: true, Cost: fetch.Cost{Seen: time.Second}})
		read(20, fetch.Arrival{})
		got := tally.end(span{from: began, to: began.Add(20 * time.Second)}, queued)
		var want pool.Timeline
		if want.OnDemand[0], want.Hits[7], want.Local[pool.Slices-1] = 1, 1, 1; got.Avoided != avoided || got.Timeline != want {
			t.Errorf("after %v in a queue for processors: %+v", queued, got)
		}
	}
}
