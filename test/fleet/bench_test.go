// Package fleet_test boots a fleet in virtual time: the production engine on modelled disks and links. It is a test
// binary because only tests have virtual time. With -nodes it is the benchmark behind `make bench-fleet`, and prints a
// line of JSON for each fleet; docs/performance.md has the definition.
package fleet_test

import (
	"bytes"
	"cmp"
	"encoding/json"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/trace"
)

var (
	traceFlag      = flag.String("trace", "", "replay this CSV `file` in place of the built-in boot; \"random\" gives each instance random reads of its own")
	nodesFlag      = flag.String("nodes", "", "run the benchmark on fleets of these `sizes`, separated by commas")
	seedsFlag      = flag.String("seeds", "1", "run each size with these `seeds`, separated by commas")
	paperFlag      = flag.Bool("paper", false, "prefetch as the paper does: most accessed first, and no read-ahead")
	writeCacheFlag = flag.Uint("write-cache", 0, "give each node a write cache of this many `MiB` in place of the default")
	timelineFlag   = flag.Bool("timeline", false, "report when each chunk was read")
	bucketFlag     = flag.Bool("bucket", false, "run one learned boot on empty nodes, with the image and its profile in a bucket")
	storingFlag    = flag.Uint("storing", 0, "with -bucket, let only this many `nodes` store")
	vanishFlag     = flag.Uint("vanish", 0, "with -storing, let this `percentage` of the other nodes vanish during the boot")
)

var (
	scenarios []scenario
	// results holds lines of JSON.
	results bytes.Buffer
)

func TestMain(m *testing.M) {
	flag.Parse()
	if *nodesFlag != "" {
		if err := plan(); err != nil {
			fmt.Fprintln(os.Stderr, "bench-fleet:", err)
			os.Exit(2)
		}
	}

	// Standard output is for the results alone.
	stdout := os.Stdout
	if len(scenarios) > 0 {
		os.Stdout = os.Stderr
	}
	code := m.Run()
	if code == 0 {
		if _, err := results.WriteTo(stdout); err != nil {
			code = 1
		}
	}
	os.Exit(code)
}

func plan() error {
	sizes, err := numbers("NODES", *nodesFlag, 1, 5000)
	if err != nil {
		return err
	}
	seeds, err := numbers("SEED", *seedsFlag, 0, 1<<31)
	if err != nil {
		return err
	}
	schedule, err := debianBoot()
	if *traceFlag != "" && *traceFlag != "random" {
		schedule, err = trace.ReadSchedule(*traceFlag)
	}
	if err != nil {
		return err
	}

	settings := pool.DefaultPrefetch()
	if *paperFlag {
		settings.Order, settings.ReadAhead = pool.MostAccessed, false
	}
	for _, nodes := range sizes {
		for _, seed := range seeds {
			s := scenario{nodes: nodes, seed: uint64(seed), traces: []trace.Schedule{shortened(schedule)}, prefetch: settings, timeline: *timelineFlag}
			s.writeCacheBytes = int64(*writeCacheFlag) << 20
			if *traceFlag == "random" {
				s.traces = randomReads(3*nodes, s.seed)
			}
			if *bucketFlag {
				s.cold = &coldStart{storing: cmp.Or(int(*storingFlag), nodes), vanishPercent: min(int(*vanishFlag), 100)}
			}
			scenarios = append(scenarios, s)
		}
	}
	return nil
}

func debianBoot() (trace.Schedule, error) {
	steps, err := trace.DebianBoot()
	return trace.Serial(steps), err
}

func numbers(name, list string, least, most int) (values []int, _ error) {
	for word := range strings.SplitSeq(list, ",") {
		n, err := strconv.Atoi(strings.TrimSpace(word))
		if err != nil || n < least || n > most {
			return nil, fmt.Errorf("%s takes whole numbers from %d to %d, not %q", name, least, most, word)
		}
		values = append(values, n)
	}
	return values, nil
}

// randomReads returns traces that no prefetcher can predict, each of about as many chunks and as much think time as
// a boot. They differ in their offsets alone.
func randomReads(count int, seed uint64) []trace.Schedule {
	const reads, size, meanThink = 400, 4 << 10, 8 * time.Millisecond
	random := rand.New(rand.NewPCG(seed, 1))
	traces := make([]trace.Schedule, count)
	for i := range traces {
		thinking := rand.New(rand.NewPCG(seed, 2))
		var steps []trace.Step
		for range reads {
			think := time.Duration(thinking.ExpFloat64() * float64(meanThink))
			steps = append(steps, trace.Step{Think: think, Op: trace.Read, Offset: random.Int64N(leastImageSize/size) * size, Bytes: size})
		}
		traces[i] = trace.Serial(steps)
	}
	return traces
}

// TestFleet runs the benchmark if one was asked for. Otherwise it checks that a small fleet's figures hang together.
func TestFleet(t *testing.T) {
	for _, s := range scenarios {
		if s.cold != nil {
			r := simulateCold(t, s)
			if err := json.NewEncoder(&results).Encode(r); err != nil {
				t.Fatal(err)
			}
			fmt.Fprintf(os.Stderr, "simulated, %4d nodes, %d storing, %d vanished, seed %d: floor %.2f s, learned %.2f s, at most %d requests for a chunk\n",
				r.Nodes, r.Storing, r.Vanished, r.Seed, r.FloorSeconds, r.LearnedSeconds, r.Refill.MostReads)
			continue
		}
		r := simulate(t, s)
		if err := json.NewEncoder(&results).Encode(r); err != nil {
			t.Fatal(err)
		}
		fmt.Fprintf(os.Stderr, "simulated, %4d nodes, seed %d: floor %.2f s", r.Nodes, r.Seed, r.FloorSeconds)
		for _, run := range r.Runs {
			fmt.Fprintf(os.Stderr, ", %s %.2f s", run.Name, run.Seconds)
		}
		fmt.Fprintln(os.Stderr)
	}
	if len(scenarios) > 0 {
		return
	}

	schedule, err := debianBoot()
	if err != nil {
		t.Fatal(err)
	}
	r := simulate(t, scenario{nodes: 3, seed: 1, traces: []trace.Schedule{shortened(schedule)}, prefetch: pool.DefaultPrefetch()})
	for _, run := range r.Runs {
		b := run.Busiest
		if parts := []float64{b.Disk, b.Sending, b.Receiving, b.Processor}; slices.Min(parts) <= 0 || slices.Max(parts) > run.Seconds {
			t.Errorf("in %.2f s, the busiest parts worked for %+v", run.Seconds, b)
		}
		if run.Seconds < r.FloorSeconds || run.Waste < 0 || run.Sent == 0 || (run.Hits > 0) == (run.Name == "on-demand") {
			t.Errorf("with a floor of %.2f s: %+v", r.FloorSeconds, run)
		}
	}
}

// TestBurstAfterAPause boots guests that read one chunk, think, and then read many more than a prefetcher may fetch on
// credit. The four disks can deliver those during the pause only if they work side by side and each chunk is read once.
func TestBurstAfterAPause(t *testing.T) {
	if len(scenarios) > 0 {
		t.Skip("the benchmark was asked for")
	}
	const chunks, pause = 400, 2 * time.Second
	steps := make([]trace.Step, chunks)
	for i, chunk := range rand.New(rand.NewPCG(1, 1)).Perm(leastImageSize / chunkSize)[:chunks] {
		steps[i] = trace.Step{Op: trace.Read, Offset: int64(chunk) * chunkSize, Bytes: sectorSize}
	}
	steps[1].Think = pause
	r := simulate(t, scenario{nodes: 4, seed: 1, traces: []trace.Schedule{trace.Serial(steps)}, prefetch: pool.DefaultPrefetch()})
	if r.LearnedSeconds > 1.1*r.FloorSeconds || r.LearnedWaste != 0 {
		t.Errorf("learned takes %.2f s and wastes %.2f, with a floor of %.2f s", r.LearnedSeconds, r.LearnedWaste, r.FloorSeconds)
	}
}

// TestFlushesDoNotWaitForTheDisk boots a guest that flushes after each long write. Its node's write cache takes those,
// so it waits for little but the creation of its volume.
func TestFlushesDoNotWaitForTheDisk(t *testing.T) {
	if len(scenarios) > 0 {
		t.Skip("the benchmark was asked for")
	}
	const writes, size, seek = 8, 2 << 20, 8 * time.Millisecond
	var steps []trace.Step
	for i := range int64(writes) {
		steps = append(steps, trace.Step{Op: trace.Write, Offset: i * size, Bytes: size}, trace.Step{Op: trace.Flush})
	}
	steps[0].Think = time.Second
	r := simulate(t, scenario{nodes: 1, seed: 1, traces: []trace.Schedule{trace.Serial(steps)}, prefetch: pool.DefaultPrefetch()})
	if waited := r.OnDemandSeconds - r.FloorSeconds; waited > 2*writes*seek.Seconds() {
		t.Errorf("%d flushed writes waited %.3f s", writes, waited)
	}
}
