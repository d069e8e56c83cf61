package disksim

import (
	"encoding/xml"
	"slices"
	"strings"
	"testing"

	"github.com/paceline-io/paceline/pkg/nvcache"
)

func TestCachesOnTheRealTrace(t *testing.T) {
	m, requests := hplajw(t)
	usual := nvcache.DefaultCleaning()
	nine := Sweep{[]int64{256 << 10}, []string{"lru", "stf", "lst"}, []string{"write-behind", "single", "dual"}, []int{90}, []int{15}}.Caches()
	results, err := RunCaches(t.Context(), m, requests, append(nine,
		Cache{Bytes: 2 << 20, Order: nvcache.LRU, Policy: nvcache.WriteBehind},
		Cache{256 << 10, usual.Order, usual.Policy, usual.HighPercent, usual.LowPercent}))
	if err != nil {
		t.Fatal(err)
	}
	if small, large := results[0].SavedPercent(), results[9].SavedPercent(); small < 55 || small > 70 || large < 85 {
		t.Errorf("LRU write-behind saves %.1f%% at 256 KiB and %.1f%% at 2 MiB", small, large)
	}
	for _, r := range results[:9] {
		if r.MeanResponseMs < results[10].MeanResponseMs {
			t.Errorf("%+v responds sooner than the default, %+v", r, results[10])
		}
	}
}

func TestSweepLeavesOutThresholdsThatAPolicyLacks(t *testing.T) {
	var got []string
	for _, c := range (Sweep{[]int64{4096}, []string{"lru"}, []string{"write-behind", "single", "dual"}, []int{90, 50}, []int{10, 20}}).Caches() {
		got = append(got, c.policyText())
	}
	if want := []string{"write-behind", "single 90", "single 50", "dual 90/10", "dual 90/20", "dual 50/10", "dual 50/20"}; !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}

func TestPlotKeepsItsTitleText(t *testing.T) {
	const title = "<script>a & b</script>"
	sweep := Sweep{[]int64{4096}, []string{"lru", "lst"}, []string{"dual"}, []int{90}, []int{30, 10, 20}}
	results, err := RunCaches(t.Context(), model(t, "ssd"), nil, sweep.Caches())
	if err != nil {
		t.Fatal(err)
	}
	var svg struct {
		Texts []string `xml:"text"`
		Lines []struct {
			Points string `xml:"points,attr"`
		} `xml:"polyline"`
	}
	if err := xml.Unmarshal(sweep.Plot(title, results), &svg); err != nil {
		t.Fatal(err)
	}
	if svg.Texts[0] != title || !slices.Contains(svg.Texts, "low threshold") || len(svg.Lines) != 2*len(panels) {
		t.Fatalf("the plot has %+v", svg)
	}
	if points := strings.Fields(svg.Lines[0].Points); len(points) != 3 || !slices.IsSorted(points) {
		t.Errorf("a line goes through %q", points)
	}
}
