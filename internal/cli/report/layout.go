package report

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/paceline-io/paceline/internal/pool"
)

// The drawings, in SVG units.
const (
	labelWidth, plotWidth = 130.0, 420.0
	chartLeft, chartWidth = 44.0, 506.0
	plotHeight            = 150.0
	mostLabels            = 24
	bins                  = 40
)

// sources are the places that a chunk comes from, as the page's style names them, and as people do.
var sources = [...]struct{ class, words string }{{"demand", "waited for"}, {"hit", "prefetched"}, {"local", "on the node"}}

func countsOf(t pool.Timeline) [len(sources)][pool.Slices]int32 {
	return [...][pool.Slices]int32{t.OnDemand, t.Hits, t.Local}
}

type page struct {
	Report
	Verdict, Detail string
	Bars            []bar
	Sections        []section
}

type bar struct {
	Name, Time string
	Percent    string
	Baseline   bool
}

type section struct {
	Name, Summary      string
	Timeline, Accesses drawing
}

type drawing struct {
	Height float64
	Boxes  []box
	Labels []label
}

type box struct {
	Class, Tip string
	X, Y, W, H float64
}

type label struct {
	Anchor, Text string
	X, Y         float64
}

func (d *drawing) box(class, tip string, x, y, w, h float64) {
	d.Boxes = append(d.Boxes, box{class, tip, round(x), round(y), round(w), round(h)})
}

func (d *drawing) label(anchor, text string, x, y float64) {
	d.Labels = append(d.Labels, label{anchor, text, round(x), round(y)})
}

func round(x float64) float64 { return math.Round(x*100) / 100 }

func seconds(s float64) string { return fmt.Sprintf("%.2f s", s) }

// layOut gives all runs the same scales, so that they compare at a glance.
func layOut(r Report) page {
	p := page{Report: r}
	p.Verdict, p.Detail = verdict(r)
	p.Bars = bars(r)
	var span, peak float64
	for _, run := range r.Runs {
		for _, b := range run.Boots {
			span = max(span, b.StartSeconds+b.Seconds)
		}
	}
	for _, run := range r.Runs {
		for _, bin := range histogram(run, span) {
			peak = max(peak, bin[0]+bin[1]+bin[2])
		}
	}
	for _, run := range r.Runs {
		p.Sections = append(p.Sections, section{run.Name, summary(run), timeline(run, span), accesses(run, span, max(peak, 1))})
	}
	return p
}

func verdict(r Report) (headline, detail string) {
	last := r.Runs[len(r.Runs)-1]
	if r.Baseline == nil {
		return "Ready in " + seconds(last.Seconds), "There is no baseline to compare with. Boot once from cold with prefetch off to measure one."
	}
	headline = fmt.Sprintf("%.2f× as fast as on demand", r.Baseline.Seconds/last.Seconds)
	basis := "a measured boot from cold with prefetch off"
	if r.Baseline.Estimated {
		headline, basis = "An estimated "+headline, "estimated from the waits that prefetching avoided, and not measured"
	}
	return headline, fmt.Sprintf("Ready in %s, against %s: %s.", seconds(last.Seconds), seconds(r.Baseline.Seconds), basis)
}

func bars(r Report) (list []bar) {
	runs := r.Runs
	if b := r.Baseline; b != nil && !b.Shown {
		runs = append([]Run{{Name: "on demand", Seconds: b.Seconds}}, runs...)
	}
	longest := slices.MaxFunc(runs, func(a, b Run) int { return cmp.Compare(a.Seconds, b.Seconds) }).Seconds
	for i, run := range runs {
		list = append(list, bar{run.Name, seconds(run.Seconds), fmt.Sprintf("%.1f", 100*run.Seconds/longest), i == 0 && r.Baseline != nil})
	}
	return list
}

func summary(run Run) string {
	var totals [len(sources)]int64
	for _, b := range run.Boots {
		for source, counts := range countsOf(b.Timeline) {
			for _, n := range counts {
				totals[source] += int64(n)
			}
		}
	}
	text := fmt.Sprintf("%s. Of the chunks that instances read, %d were waited for, %d had been prefetched and %d were on the node.",
		seconds(run.Seconds), totals[0], totals[1], totals[2])
	if unread := run.Prefetched - totals[1]; unread > 0 {
		text += fmt.Sprintf(" Another %d were prefetched in vain.", unread)
	}
	return text
}

// timeline has a bar for each instance. Each slice of it is divided by where its chunks came from.
func timeline(run Run, span float64) drawing {
	row := min(max(plotHeight/float64(len(run.Boots)), 13), 26)
	if len(run.Boots) > mostLabels {
		row = 13 * mostLabels / float64(len(run.Boots))
	}
	var d drawing
	bottom := max(plotHeight, row*float64(len(run.Boots)))
	d.timeAxis(labelWidth, plotWidth, bottom, span)
	for i, b := range run.Boots {
		y, x, width := row*float64(i), labelWidth+plotWidth*b.StartSeconds/span, plotWidth*b.Seconds/span
		counts := countsOf(b.Timeline)
		d.box("idle", fmt.Sprintf("%s on %s: ready after %s", b.Instance, b.Node, seconds(b.Seconds)), x, y+0.1*row, width, 0.8*row)
		for slice := range pool.Slices {
			var all float64
			for source := range sources {
				all += float64(max(0, counts[source][slice]))
			}
			top := y + 0.9*row
			for source := range sources {
				if n := counts[source][slice]; n > 0 {
					height := 0.8 * row * float64(n) / all
					top -= height
					d.box(sources[source].class+" slice", "", x+width*float64(slice)/pool.Slices, top, width/pool.Slices, height)
				}
			}
		}
		if name := []rune(b.Instance); len(run.Boots) <= mostLabels {
			if len(name) > 19 { // the names of pods differ at their ends
				name = append([]rune("…"), name[len(name)-18:]...)
			}
			d.label("end", string(name), labelWidth-6, y+row/2+4)
		}
	}
	if len(run.Boots) > mostLabels {
		d.label("end", fmt.Sprintf("%d instances", len(run.Boots)), labelWidth-6, 12)
	}
	return d
}

// histogram returns chunks a second by source. A slice of a boot is spread evenly over the bins that it covers.
func histogram(run Run, span float64) (rates [bins][len(sources)]float64) {
	width := span / bins
	for _, b := range run.Boots {
		length := b.Seconds / pool.Slices
		for source, counts := range countsOf(b.Timeline) {
			for slice, n := range counts {
				from := b.StartSeconds + length*float64(slice)
				for bin := int(from / width); bin < bins && float64(bin)*width < from+length; bin++ {
					covered := min(from+length, float64(bin+1)*width) - max(from, float64(bin)*width)
					rates[bin][source] += float64(max(n, 0)) * covered / length / width
				}
			}
		}
	}
	return rates
}

func accesses(run Run, span, peak float64) drawing {
	var d drawing
	d.timeAxis(chartLeft, chartWidth, plotHeight, span)
	scale := (plotHeight - 8) / peak
	for _, tick := range ticks(peak, 4) {
		d.box("grid", "", chartLeft, plotHeight-tick*scale, chartWidth, 0.5)
		d.label("end", fmt.Sprint(tick), chartLeft-6, plotHeight-tick*scale+4)
	}
	for bin, rates := range histogram(run, span) {
		top := plotHeight
		for source, rate := range rates {
			if top -= rate * scale; rate > 0 {
				d.box(sources[source].class, fmt.Sprintf("%.0f a second %s", rate, sources[source].words), chartLeft+chartWidth*float64(bin)/bins, top, chartWidth/bins-1, rate*scale)
			}
		}
	}
	return d
}

func (d *drawing) timeAxis(left, width, bottom, span float64) {
	d.Height = round(bottom + 20)
	for _, tick := range ticks(span, 7) {
		d.box("grid", "", left+width*tick/span, 0, 0.5, bottom+3)
		d.label("middle", fmt.Sprint(tick, " s"), left+width*tick/span, bottom+16)
	}
}

// ticks returns round numbers from 0 up to limit, with no more than most steps between them.
func ticks(limit, most float64) (list []float64) {
	unit := math.Pow(10, math.Floor(math.Log10(limit/most)))
	step := 10 * unit
	for _, factor := range []float64{5, 2, 1} {
		if limit/(factor*unit) <= most {
			step = factor * unit
		}
	}
	for i := 0.0; i*step <= limit && i <= most; i++ {
		list = append(list, math.Round(i*step*1e6)/1e6)
	}
	return list
}
