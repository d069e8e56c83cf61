// Plots draws the figures of docs/performance.md. It reads the fleet benchmark's lines of JSON on standard input, and
// writes PNG files to the folder that it is given.
package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"image/color"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgimg"
)

type result struct {
	Nodes        int
	FloorSeconds float64
	Runs         [3]struct {
		Name          string
		Seconds, Hits float64
		Timeline      []struct{ Chunk, First, Mean, Last float64 }
	}
}

// Each run has a colour that those with any kind of colour blindness can tell from the others, and a mark.
var (
	colours = [...]color.Color{color.RGBA{213, 94, 0, 255}, color.RGBA{0, 114, 178, 255}, color.RGBA{0, 158, 115, 255}}
	marks   = [...]draw.GlyphDrawer{draw.BoxGlyph{}, draw.PyramidGlyph{}, draw.CircleGlyph{}}
)

func main() {
	if len(os.Args) != 2 {
		fmt.Fprintln(os.Stderr, "usage: plots DIR <results")
		os.Exit(2)
	}
	if err := run(os.Args[1]); err != nil {
		fmt.Fprintln(os.Stderr, "plots:", err)
		os.Exit(1)
	}
}

func run(dir string) error {
	bySize := map[int][]result{}
	for decoder := json.NewDecoder(os.Stdin); decoder.More(); {
		var r result
		if err := decoder.Decode(&r); err != nil {
			return err
		}
		bySize[r.Nodes] = append(bySize[r.Nodes], r)
	}
	if len(bySize) == 0 {
		return errors.New("there are no results")
	}

	plot.DefaultFont = font.Font{Typeface: "Liberation", Variant: "Sans"}
	largest := bySize[slices.Max(slices.Collect(maps.Keys(bySize)))][0]
	return errors.Join(
		save(filepath.Join(dir, "fleet-size.png"), bootTimes(bySize), hits(bySize)),
		save(filepath.Join(dir, "accesses.png"), accesses(largest)...),
	)
}

// medians returns the median of a figure for each size of fleet.
func medians(bySize map[int][]result, figure func(result) float64) (points plotter.XYs) {
	for _, nodes := range slices.Sorted(maps.Keys(bySize)) {
		var values []float64
		for _, r := range bySize[nodes] {
			values = append(values, figure(r))
		}
		slices.Sort(values)
		points = append(points, plotter.XY{X: float64(nodes), Y: values[len(values)/2]})
	}
	return points
}

func newPlot(title, x, y string) *plot.Plot {
	p := plot.New()
	p.Title.Text, p.X.Label.Text, p.Y.Label.Text = title, x, y
	p.X.Min, p.Y.Min = 0, 0
	return p
}

func addRun(p *plot.Plot, run int, name string, points plotter.XYs) {
	line := &plotter.Line{XYs: points, LineStyle: draw.LineStyle{Color: colours[run], Width: 1.5}}
	scatter := &plotter.Scatter{XYs: points, GlyphStyle: draw.GlyphStyle{Color: colours[run], Radius: 3, Shape: marks[run]}}
	p.Add(line, scatter)
	p.Legend.Add(name, line, scatter)
}

func bootTimes(bySize map[int][]result) *plot.Plot {
	p := newPlot("Time until the last instance is ready (simulated)", "Nodes, one instance each", "Seconds")
	for run, name := range []string{"on demand", "first", "learned"} {
		addRun(p, run, name, medians(bySize, func(r result) float64 { return r.Runs[run].Seconds }))
	}
	floor := &plotter.Line{
		XYs:       medians(bySize, func(r result) float64 { return r.FloorSeconds }),
		LineStyle: draw.LineStyle{Color: color.Black, Width: 1, Dashes: []vg.Length{3, 3}},
	}
	p.Add(floor)
	p.Legend.Add("floor", floor)
	return p
}

func hits(bySize map[int][]result) *plot.Plot {
	p := newPlot("Successful prefetches (simulated)", "Nodes, one instance each", "Chunks, over all instances")
	for i, name := range []string{"first", "learned"} {
		addRun(p, i+1, name, medians(bySize, func(r result) float64 { return r.Runs[i+1].Hits }))
	}
	return p
}

// accesses draws a line for each chunk from the first instance that read it to the last, with a dot at the mean.
func accesses(r result) (plots []*plot.Plot) {
	const chunksPerMiB = 4
	for i, run := range r.Runs {
		p := newPlot(fmt.Sprintf("%s, %d nodes (simulated)", run.Name, r.Nodes), "Seconds", "Offset in the image, MiB")
		p.X.Max = r.Runs[0].Seconds
		means := &plotter.Scatter{GlyphStyle: draw.GlyphStyle{Color: color.Black, Radius: 0.7, Shape: draw.CircleGlyph{}}}
		for _, chunk := range run.Timeline {
			y := chunk.Chunk / chunksPerMiB
			p.Add(&plotter.Line{XYs: plotter.XYs{{X: chunk.First, Y: y}, {X: chunk.Last, Y: y}}, LineStyle: draw.LineStyle{Color: colours[i], Width: 0.5}})
			means.XYs = append(means.XYs, plotter.XY{X: chunk.Mean, Y: y})
		}
		p.Add(means)
		plots = append(plots, p)
	}
	return plots
}

// save puts plots side by side in one file.
func save(path string, plots ...*plot.Plot) error {
	picture := vgimg.NewWith(vgimg.UseWH(11*vg.Inch, 4*vg.Inch), vgimg.UseDPI(110))
	tiles := draw.Tiles{Rows: 1, Cols: len(plots), PadX: 20, PadTop: 6, PadBottom: 6, PadLeft: 6, PadRight: 12}
	for i, canvas := range plot.Align([][]*plot.Plot{plots}, tiles, draw.New(picture))[0] {
		plots[i].Draw(canvas)
	}
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	_, err = vgimg.PngCanvas{Canvas: picture}.WriteTo(file)
	return errors.Join(err, file.Close())
}
