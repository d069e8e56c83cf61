package demo

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/paceline-io/paceline/internal/cli/report"
)

// ReadResult reads what `paceline demo -o json` printed, in whichever encoding a shell saved it.
func ReadResult(r io.Reader) (result Result, err error) {
	if err = json.NewDecoder(transform.NewReader(r, unicode.BOMOverride(encoding.UTF8Validator))).Decode(&result); err == nil && len(result.Runs) == 0 {
		err = errors.New("it has no runs")
	}
	if err != nil {
		return result, fmt.Errorf("this is not the output of `paceline demo -o json`: %w", err)
	}
	return result, nil
}

// Report compares the runs with the first.
func (r Result) Report() report.Report {
	title, disks := fmt.Sprintf("demo of %d instances on %d nodes", r.Instances, r.Nodes), "Disks and links were not paced."
	if r.DiskModel != Unpaced {
		title += " with simulated disks"
		disks = "Each disk was paced to the model " + r.DiskModel + ". Links were loopback."
	}
	page := report.Report{
		Title:    title,
		Baseline: &report.Baseline{Seconds: r.Runs[0].Seconds, Shown: true},
		Notes:    []string{disks + " All nodes shared one machine. Each run began with empty node caches, and ended when its last instance was ready."},
	}
	for _, run := range r.Runs {
		page.Runs = append(page.Runs, report.Run{Name: run.Name, Seconds: run.Seconds, Prefetched: run.Prefetched, Boots: run.Boots})
	}
	return page
}
