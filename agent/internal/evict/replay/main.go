// Command replay compares the eviction policies by replaying traces through them, and prints the table in docs/cache.md.
//
// The default policy is the one with the highest mean over that table, or a simpler one that is within a point of it.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/paceline-io/paceline/agent/internal/evict"
)

const seeds = 5

var (
	// sizes are those of the cache, in percent of the working set.
	sizes = []int64{10, 25, 50, 100}
	// thirdParty are the traces that are not part of the project.
	thirdParty = []string{"cloudphysics-vm.csv", "hplajw-disk0.csv"}
)

// A scenario is a load on a node cache.
type scenario struct {
	name string
	// workingSet is in chunks.
	workingSet int
	play       func(n *node, seed uint64)
}

func main() {
	recorded := flag.String("recorded", "internal/trace", "the `folder` of the recorded workloads")
	traces := flag.String("traces", "", "the `folder` of the third-party traces")
	flag.Parse()
	if err := run(os.Stdout, *recorded, *traces); err != nil {
		fmt.Fprintln(os.Stderr, "replay:", err)
		os.Exit(1)
	}
}

func run(out io.Writer, recorded, traces string) error {
	workloads, err := readWorkloads(recorded)
	if err != nil {
		return err
	}
	for _, w := range workloads {
		fmt.Fprintf(out, "Workload %s reads %d chunks.\n", w.name, len(w.chunks))
	}
	scenarios := rolloutScenarios(workloads)
	for _, name := range thirdParty {
		s, err := diskScenario(filepath.Join(traces, name))
		switch {
		case traces == "" || errors.Is(err, fs.ErrNotExist):
			fmt.Fprintf(out, "Skipping %s: set TRACES (or -traces) to a folder that has it.\n", name)
		case err != nil:
			return err
		default:
			scenarios = append(scenarios, s)
		}
	}
	return printTable(out, scenarios)
}

func printTable(out io.Writer, scenarios []scenario) error {
	policies := evict.Policies()
	fmt.Fprintf(out, "\nSimulated hit ratios in percent, medians of %d seeds:\n\n| Scenario | Working set, chunks | Cache |", seeds)
	rule := "|---|--:|--:|"
	for _, policy := range policies {
		fmt.Fprintf(out, " %s |", policy)
		rule += "--:|"
	}
	fmt.Fprintf(out, "\n%s\n", rule)

	means := make([]float64, len(policies))
	for _, s := range scenarios {
		title := fmt.Sprintf("%s | %d", s.name, s.workingSet)
		for _, size := range sizes {
			fmt.Fprintf(out, "| %s | %d%% |", title, size)
			title = "|"
			for i, policy := range policies {
				ratio, err := hitRatio(s, policy, size)
				if err != nil {
					return err
				}
				means[i] += ratio / float64(len(scenarios)*len(sizes))
				fmt.Fprintf(out, " %.1f |", ratio)
			}
			fmt.Fprintln(out)
		}
	}
	fmt.Fprint(out, "| Mean | | |")
	for _, mean := range means {
		fmt.Fprintf(out, " %.1f |", mean)
	}
	_, err := fmt.Fprintln(out)
	return err
}

// hitRatio returns the median over the seeds, in percent.
func hitRatio(s scenario, policy evict.Policy, size int64) (float64, error) {
	var ratios [seeds]float64
	for seed := range ratios {
		n, err := newNode(policy, int64(s.workingSet)*meanStored*size/100)
		if err != nil {
			return 0, err
		}
		s.play(n, uint64(seed))
		ratios[seed] = 100 * float64(n.hits) / float64(n.wanted)
	}
	slices.Sort(ratios[:])
	return ratios[seeds/2], nil
}
