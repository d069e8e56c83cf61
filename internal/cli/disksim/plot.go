package disksim

import (
	"cmp"
	"fmt"
	"html"
	"math"
	"slices"
	"strings"
)

// The plot is drawn here because a plotting library, with its fonts, would be in every node's agent.
const (
	panelWidth, panelHeight = 340.0, 200.0
	marginLeft, marginTop   = 70.0, 60.0
	panelGap                = 70.0
	legendLine              = 18.0
)

var (
	// Those with any kind of colour blindness can tell these apart.
	colours = []string{"#0072b2", "#d55e00", "#009e73", "#cc79a7", "#000000", "#e69f00", "#56b4e9"}
	dashes  = []string{"none", "7 3", "2 3", "9 3 2 3"}

	panels = []struct {
		title string
		value func(CacheResult) float64
	}{
		{"Disk writes", func(r CacheResult) float64 { return float64(r.DiskWrites) }},
		{"Stalled writes, %", CacheResult.StalledPercent},
		{"Mean service time, ms", func(r CacheResult) float64 { return r.MeanServiceMs }},
		{"Mean response time, ms", func(r CacheResult) float64 { return r.MeanResponseMs }},
	}
)

// axis is the setting that a plot runs along.
type axis struct {
	title string
	of    func(Cache) int64
	// label describes a value, and rest the other settings.
	label func(int64) string
	rest  func(Cache) string
}

func percentText(n int64) string { return fmt.Sprint(n, "%") }

var axes = []axis{
	{"cache size", func(c Cache) int64 { return c.Bytes }, sizeText, func(c Cache) string { return fmt.Sprint(c.Order, " ", c.policyText()) }},
	{"high threshold", func(c Cache) int64 { return int64(c.High) }, percentText, func(c Cache) string { return fmt.Sprint(c.Order, " ", c.Policy, ", low ", c.Low) }},
	{"low threshold", func(c Cache) int64 { return int64(c.Low) }, percentText, func(c Cache) string { return fmt.Sprint(c.Order, " ", c.Policy, ", high ", c.High) }},
}

// lines groups the results by their other settings, and returns the axis's values in order.
func (a axis) lines(results []CacheResult) (names []string, lines map[string][]CacheResult, ticks []int64) {
	lines = map[string][]CacheResult{}
	for _, r := range results {
		name := a.rest(r.Cache)
		if lines[name] == nil {
			names = append(names, name)
		}
		lines[name], ticks = append(lines[name], r), append(ticks, a.of(r.Cache))
	}
	for _, line := range lines {
		slices.SortFunc(line, func(x, y CacheResult) int { return cmp.Compare(a.of(x.Cache), a.of(y.Cache)) })
	}
	slices.Sort(ticks)
	return names, lines, slices.Compact(ticks)
}

// Plot draws a sweep's results as SVG, along the first of size, high threshold and low threshold that it varies.
func (s Sweep) Plot(title string, results []CacheResult) []byte {
	along := axes[max(0, slices.IndexFunc([]int{len(s.Bytes), len(s.High), len(s.Low)}, func(values int) bool { return values > 1 }))]
	names, lines, ticks := along.lines(results)
	legend := marginLeft + 2*(panelWidth+panelGap) - 30

	var svg strings.Builder
	put := func(format string, args ...any) { fmt.Fprintf(&svg, format+"\n", args...) }
	text := func(x, y float64, anchor, s string) {
		put(`<text x="%.0f" y="%.0f" text-anchor="%s">%s</text>`, x, y, anchor, html.EscapeString(s))
	}
	stroke := func(i int) string {
		return fmt.Sprintf(`fill="none" stroke-width="2" stroke="%s" stroke-dasharray="%s"`, colours[i%len(colours)], dashes[i%len(dashes)])
	}
	put(`<svg xmlns="http://www.w3.org/2000/svg" width="%.0f" height="%.0f" font-family="sans-serif" font-size="12">`,
		legend+220, marginTop+max(2*(panelHeight+panelGap), legendLine*float64(len(names))))
	put(`<rect width="100%%" height="100%%" fill="white"/>`)
	text(marginLeft, 20, "start", title)
	for i, name := range names {
		y := marginTop + legendLine*float64(i)
		put(`<path d="M%.0f %.0f h30" %s/>`, legend, y, stroke(i))
		text(legend+36, y+4, "start", name)
	}

	for p, panel := range panels {
		left, bottom := marginLeft+float64(p%2)*(panelWidth+panelGap), marginTop+panelHeight+float64(p/2)*(panelHeight+panelGap)
		var most float64
		for _, r := range results {
			most = max(most, panel.value(r))
		}
		step := gridStep(most)
		steps := max(1, math.Ceil(most/step))
		x := func(tick int64) float64 {
			return left + panelWidth*(float64(slices.Index(ticks, tick))+0.5)/float64(len(ticks))
		}
		y := func(value float64) float64 { return bottom - panelHeight*value/(steps*step) }

		text(left, bottom-panelHeight-10, "start", panel.title)
		text(left+panelWidth/2, bottom+32, "middle", along.title)
		for i := range int(steps) + 1 {
			value := float64(i) * step
			put(`<path d="M%.0f %.0f h%.0f" stroke="#ddd"/>`, left, y(value), panelWidth)
			text(left-6, y(value)+4, "end", fmt.Sprintf("%.6g", value))
		}
		for _, tick := range ticks {
			text(x(tick), bottom+16, "middle", along.label(tick))
		}
		for i, name := range names {
			var points []string
			for _, r := range lines[name] {
				atX, atY := x(along.of(r.Cache)), y(panel.value(r))
				points = append(points, fmt.Sprintf("%.1f,%.1f", atX, atY))
				put(`<circle cx="%.1f" cy="%.1f" r="3" fill="%s"/>`, atX, atY, colours[i%len(colours)])
			}
			put(`<polyline points="%s" %s/>`, strings.Join(points, " "), stroke(i))
		}
	}
	put(`</svg>`)
	return []byte(svg.String())
}

// gridStep returns the least of 1, 2 or 5 times a power of ten that reaches most in five steps.
func gridStep(most float64) float64 {
	if most <= 0 {
		return 1
	}
	unit := math.Pow(10, math.Floor(math.Log10(most/5)))
	for _, times := range []float64{1, 2, 5} {
		if 5*times*unit >= most {
			return times * unit
		}
	}
	return 10 * unit
}
