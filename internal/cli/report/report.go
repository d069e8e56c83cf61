// Package report draws the boots of a fleet as one HTML page that needs nothing else: no script, font or image.
package report

import (
	"bytes"
	"cmp"
	_ "embed"
	"errors"
	"fmt"
	"html/template"
	"slices"

	"github.com/paceline-io/paceline/internal/pool"
)

// Report is one rollout, or several to compare.
type Report struct {
	Title string
	// Notes say how the figures came about.
	Notes []string
	Runs  []Run
	// Baseline is what the last run is compared with, if anything.
	Baseline *Baseline
}

// Baseline is the time of a boot with prefetch off.
type Baseline struct {
	Seconds float64
	// Estimated says that no such boot was run.
	Estimated bool
	// Shown says that it is the first of the runs.
	Shown bool
}

// Run is one boot of a fleet.
type Run struct {
	Name    string
	Seconds float64
	// Prefetched counts the chunks that were fetched ahead, read or not.
	Prefetched int64
	Boots      []Boot
}

// Boot is one instance's.
type Boot struct {
	Instance string `json:"instance"`
	Node     string `json:"node"`
	// StartSeconds counts from the start of the run's first boot.
	StartSeconds float64       `json:"startSeconds"`
	Seconds      float64       `json:"seconds"`
	Timeline     pool.Timeline `json:"timeline"`
}

// Measured is a boot as its agent reports it.
type Measured struct {
	Instance, Node string
	pool.Boot
}

// Boots puts boots on one clock, in the order in which they began.
func Boots(measured []Measured) (boots []Boot) {
	measured = slices.SortedFunc(slices.Values(measured), func(a, b Measured) int { return cmp.Compare(a.BeganUnixMicro, b.BeganUnixMicro) })
	for _, m := range measured {
		boots = append(boots, Boot{m.Instance, m.Node, float64(m.BeganUnixMicro-measured[0].BeganUnixMicro) / 1e6, m.Duration.Seconds(), m.Timeline})
	}
	return boots
}

//go:embed page.html
var pageText string

var pageTemplate = template.Must(template.New("page").Parse(pageText))

// HTML returns the page.
func (r Report) HTML() ([]byte, error) {
	if len(r.Runs) == 0 {
		return nil, errors.New("there is no run to draw")
	}
	for _, run := range r.Runs {
		unsound := func(b Boot) bool { return b.Seconds <= 0 || b.StartSeconds < 0 || b.StartSeconds+b.Seconds > 1e9 }
		if run.Seconds <= 0 || len(run.Boots) == 0 || slices.ContainsFunc(run.Boots, unsound) {
			return nil, fmt.Errorf("run %q lacks its time or its boots", run.Name)
		}
	}
	var text bytes.Buffer
	err := pageTemplate.Execute(&text, layOut(r))
	return text.Bytes(), err
}
