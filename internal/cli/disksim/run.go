package disksim

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/paceline-io/paceline/internal/trace"
	"github.com/paceline-io/paceline/pkg/disk"
)

// Result is what a trace took on a model.
type Result struct {
	Model string `json:"model"`
	Figures
	Read     Figures  `json:"read,omitzero"`
	Write    Figures  `json:"write,omitzero"`
	Warnings []string `json:"warnings,omitempty"`
}

// Figures describes the service times of some requests.
type Figures struct {
	Requests      int     `json:"requests"`
	MeanServiceMs float64 `json:"meanServiceMs"`
	// Comparison is nil where the trace has no service times.
	*Comparison
}

// Comparison sets modelled service times against measured ones, over the requests that have both.
type Comparison struct {
	MeasuredRequests      int     `json:"measuredRequests"`
	MeasuredMeanServiceMs float64 `json:"measuredMeanServiceMs"`
	MeanErrorPercent      float64 `json:"meanErrorPercent"`
	// DemeritPercent is the root mean square of the horizontal distance between the two distributions, as a share of
	// the measured mean.
	DemeritPercent float64 `json:"demeritPercent"`
}

// Run serves the requests in order, each when it has arrived and the drive is free, and describes those of the part.
// Measured service times play no part in the modelled ones.
func Run(m disk.Model, requests []trace.Request, part Part) (Result, error) {
	from, to := part.bounds(len(requests))
	if from == to {
		return Result{}, fmt.Errorf("the part %s holds none of the trace's %d requests", &part, len(requests))
	}
	var all, reads, writes sample
	var free time.Duration
	drive := disk.NewDrive(m)
	for i, r := range requests[:to] {
		start := max(r.At, free)
		service := drive.Serve(start, access(r))
		if free = start + service; free < start {
			return Result{}, fmt.Errorf("line %d: %s would need centuries for this trace", r.Line, m.Name)
		}
		if i < from {
			continue
		}
		all.add(service, r.Service)
		if r.Write {
			writes.add(service, r.Service)
		} else {
			reads.add(service, r.Service)
		}
	}
	return Result{Model: m.Name, Figures: all.figures(), Read: reads.figures(), Write: writes.figures()}, nil
}

func access(r trace.Request) disk.Access {
	return disk.Access{Write: r.Write, Offset: r.Offset, Bytes: r.Bytes}
}

// Rows returns the result as a table for people.
func (r Result) Rows() [][]string {
	rows := [][]string{{"", "REQUESTS", "SIMULATED MEAN"}}
	if r.Comparison != nil {
		rows[0] = append(rows[0], "MEASURED MEAN", "ERROR", "DEMERIT")
	}
	for i, f := range []Figures{r.Read, r.Write, r.Figures} {
		if f.Requests == 0 {
			continue
		}
		row := []string{[]string{"reads", "writes", "all"}[i], strconv.Itoa(f.Requests), fmt.Sprintf("%.3f ms", f.MeanServiceMs)}
		if c := f.Comparison; c != nil {
			row = append(row, fmt.Sprintf("%.3f ms", c.MeasuredMeanServiceMs), fmt.Sprintf("%+.1f%%", c.MeanErrorPercent), fmt.Sprintf("%.1f%%", c.DemeritPercent))
		}
		rows = append(rows, row)
	}
	return rows
}

// sample collects service times in milliseconds.
type sample struct {
	count              int
	sum                float64
	modelled, measured []float64 // of the requests that were measured
}

func (s *sample) add(modelled, measured time.Duration) {
	s.count++
	s.sum += milliseconds(modelled)
	if measured > 0 {
		s.modelled, s.measured = append(s.modelled, milliseconds(modelled)), append(s.measured, milliseconds(measured))
	}
}

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

func (s *sample) figures() Figures {
	f := Figures{Requests: s.count, MeanServiceMs: s.sum / float64(max(s.count, 1))}
	if len(s.measured) == 0 {
		return f
	}
	// Samples of one size have their quantiles at the same ranks.
	slices.Sort(s.modelled)
	slices.Sort(s.measured)
	var total, excess, squares float64
	for i, measured := range s.measured {
		distance := s.modelled[i] - measured
		total, excess, squares = total+measured, excess+distance, squares+distance*distance
	}
	n := float64(len(s.measured))
	f.Comparison = &Comparison{
		MeasuredRequests: len(s.measured), MeasuredMeanServiceMs: total / n,
		MeanErrorPercent: 100 * excess / total, DemeritPercent: 100 * math.Sqrt(squares/n) / (total / n),
	}
	return f
}
