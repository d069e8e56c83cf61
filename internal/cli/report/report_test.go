package report

import (
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/pool"
)

func run(name string, instances int) Run {
	var measured []Measured
	for i := range instances {
		boot := pool.Boot{Duration: 2 * time.Second, BeganUnixMicro: int64(5e6 - i*1000)}
		boot.Timeline.OnDemand[0], boot.Timeline.Hits[7], boot.Timeline.Local[pool.Slices-1] = 1, 2, 4
		measured = append(measured, Measured{name, name, boot})
	}
	return Run{Name: name, Seconds: 2, Prefetched: 3 * int64(instances), Boots: Boots(measured)}
}

func draw(t *testing.T, r Report) string {
	t.Helper()
	page, err := r.HTML()
	if err != nil {
		t.Fatal(err)
	}
	return string(page)
}

func TestNamesStayTextAndThePageNeedsNothingElse(t *testing.T) {
	const name = `</title>"><img src=x>`
	page := draw(t, Report{Title: name, Notes: []string{name}, Runs: []Run{run(name, 2)}})
	if found := regexp.MustCompile(`<(img|script|link)|https?:|url\(|@import|NaN|ZgotmplZ`).FindString(page); found != "" || !strings.Contains(page, "&lt;img src=x&gt;") {
		t.Errorf("the page has %q, or lacks the name", found)
	}
}

func TestPageSaysWhatItsSpeedupRestsOn(t *testing.T) {
	for want, baseline := range map[string]*Baseline{
		"<h1>Ready in 2.00 s":                  nil,
		"<h1>1.50× as fast":                    {Seconds: 3},
		"<h1>An estimated 0.50× as fast":       {Seconds: 1, Estimated: true},
		"Another 1000 were prefetched in vain": nil,
	} {
		if page := draw(t, Report{Runs: []Run{run("a", 1000)}, Baseline: baseline}); !strings.Contains(page, want) {
			t.Errorf("the page lacks %q", want)
		}
	}
}

func TestHistogramHoldsEveryChunkAtItsTime(t *testing.T) {
	const span = 2.002
	var totals [len(sources)]float64
	for bin, rates := range histogram(run("a", 3), span) {
		for source, rate := range rates {
			totals[source] += rate * span / bins
		}
		if rates[1] > 0 && (bin < 13 || bin > 16) {
			t.Errorf("the hits of 0.7 to 0.8 s are in bin %d", bin)
		}
	}
	if round(totals[0]) != 3 || round(totals[1]) != 6 || round(totals[2]) != 12 {
		t.Errorf("the bins add up to %v", totals)
	}
}
