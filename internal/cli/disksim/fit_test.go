package disksim

import (
	"flag"
	"math"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/trace"
	"github.com/paceline-io/paceline/pkg/disk"
)

var fitFlag = flag.Bool("fit", false, "fit the HP C2200A's unconfirmed figures to the first half of its trace")

// burstGap is the longest pause over which the platters' angle is taken to be predictable.
const burstGap = 30 * time.Millisecond

// misfit returns the mean error of a model's service times, request by request, in milliseconds. Each request starts
// as long after the one before it ended as it did on the real drive, so that within a burst the modelled platters are
// at the real ones' angle. Only such requests count.
func misfit(m disk.Model, requests []trace.Request) float64 {
	drive := disk.NewDrive(m)
	var now, realEnd, sum time.Duration
	var count int
	for _, r := range requests {
		pause := max(r.At-realEnd, 0)
		service := drive.Serve(now+pause, access(r))
		now, realEnd = now+pause+service, r.At+r.Service
		if pause < burstGap {
			sum += (service - r.Service).Abs()
			count++
		}
	}
	return milliseconds(sum) / float64(count)
}

// TestFit repeats the fit of hp-c2200a, starting from the published figures, and fails unless it finds the built-in
// model. It never sees the second half of the trace.
func TestFit(t *testing.T) {
	if !*fitFlag {
		t.Skip("pass -fit to repeat the fit")
	}
	builtIn, requests := hplajw(t)
	requests = requests[:len(requests)/2]

	best := builtIn
	best.Platters.SpareSectors, best.Platters.TrackSkew, best.Platters.CylinderSkew = 0, 34, 43
	best.Read.CompletionMs, best.Write.OverheadMs, best.Write.CompletionMs = 0, 5.1, 0
	least := misfit(best, requests)
	t.Logf("published figures: %.2f ms off per request", least)

	// Each group of figures is searched in full with the others held, until none gains.
	for previous := math.Inf(1); least < previous; {
		previous = least
		try := func(change func(*disk.Model)) {
			m := best
			change(&m)
			if e := misfit(m, requests); e < least {
				best, least = m, e
			}
		}
		for spare := range int64(3) {
			for track := int64(30); track <= 38; track++ {
				for cylinder := int64(36); cylinder <= 56; cylinder++ {
					try(func(m *disk.Model) {
						m.Platters.SpareSectors, m.Platters.TrackSkew, m.Platters.CylinderSkew = spare, track, cylinder
					})
				}
			}
		}
		for tenths := range 71 {
			ms := float64(tenths) / 10
			try(func(m *disk.Model) { m.Read.CompletionMs = ms })
		}
		for before := range 56 {
			for after := range 56 {
				try(func(m *disk.Model) { m.Write.OverheadMs, m.Write.CompletionMs = float64(before)/10, float64(after)/10 })
			}
		}
	}
	text, err := best.YAML()
	if err != nil {
		t.Fatal(err)
	}
	t.Logf("fitted: %.2f ms off per request\n%s", least, text)
	if best != builtIn {
		t.Error("the built-in model is not the fitted one")
	}
}
