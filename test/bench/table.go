//go:build linux

package main

import (
	"encoding/json"
	"fmt"
	"io"
	"math"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"golang.org/x/sys/unix"
)

// table collects figures run by run. A ratio is added as a figure of its own, so it is always taken within one run.
type table struct {
	Name    string    `json:"name"`
	Title   string    `json:"title"`
	Figures []*figure `json:"figures"`
}

type figure struct {
	Row    string    `json:"row"`
	Column string    `json:"column"`
	Median float64   `json:"median"`
	Runs   []float64 `json:"runs"`
}

func (t *table) find(row, column string) *figure {
	for _, f := range t.Figures {
		if f.Row == row && f.Column == column {
			return f
		}
	}
	return nil
}

// add records one run's value.
func (t *table) add(row, column string, value float64) {
	f := t.find(row, column)
	if f == nil {
		f = &figure{Row: row, Column: column}
		t.Figures = append(t.Figures, f)
	}
	f.Runs = append(f.Runs, math.Round(value*1000)/1000)
	sorted := slices.Sorted(slices.Values(f.Runs))
	f.Median = (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// print shows the medians, with rows and columns in the order in which they first came.
func (t *table) print(w io.Writer) error {
	if len(t.Figures) == 0 {
		return nil
	}
	var rows, columns []string
	for _, f := range t.Figures {
		if !slices.Contains(rows, f.Row) {
			rows = append(rows, f.Row)
		}
		if !slices.Contains(columns, f.Column) {
			columns = append(columns, f.Column)
		}
	}
	out := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintf(out, "\n%s\n\truns\t%s\n", t.Title, strings.Join(columns, "\t"))
	for _, row := range rows {
		runs, cells := 0, make([]string, len(columns))
		for i, column := range columns {
			if f := t.find(row, column); f != nil {
				runs, cells[i] = max(runs, len(f.Runs)), number(f.Median)
			}
		}
		fmt.Fprintf(out, "%s\t%d\t%s\n", row, runs, strings.Join(cells, "\t"))
	}
	return out.Flush()
}

func number(value float64) string {
	if math.Abs(value) >= 100 {
		return strconv.FormatFloat(value, 'f', 0, 64)
	}
	return strconv.FormatFloat(value, 'f', 2, 64)
}

// machine is the hardware that the figures belong to, and how busy it was at the start.
type machine struct {
	Processor string  `json:"processor"`
	Cores     int     `json:"cores"`
	MemoryGiB float64 `json:"memoryGiB"`
	Kernel    string  `json:"kernel"`
	Load      float64 `json:"load"`
	QEMUAIO   string  `json:"qemuAIO"`
}

// describeMachine leaves out what the machine does not tell.
func describeMachine(aio string) machine {
	processor, _ := procField("cpuinfo", "model name")
	memory, _ := procMiB("meminfo", "MemTotal")
	var system unix.Utsname
	var info unix.Sysinfo_t
	_, _ = unix.Uname(&system), unix.Sysinfo(&info)
	return machine{
		Processor: processor, Cores: runtime.NumCPU(), MemoryGiB: math.Round(memory / 1024),
		Kernel: unix.ByteSliceToString(system.Release[:]), Load: math.Round(float64(info.Loads[0])/(1<<16)*100) / 100,
		QEMUAIO: aio,
	}
}

func (m machine) String() string {
	return fmt.Sprintf("%d cores of %s, %.0f GiB, Linux %s, load average %.2f; QEMU with aio=%s",
		m.Cores, m.Processor, m.MemoryGiB, m.Kernel, m.Load, m.QEMUAIO)
}

// writeJSON writes every run of every figure on one line.
func writeJSON(w io.Writer, m machine, tables []*table) error {
	fmt.Fprintln(w)
	return json.NewEncoder(w).Encode(struct {
		Machine machine  `json:"machine"`
		Tables  []*table `json:"tables"`
	}{m, tables})
}
