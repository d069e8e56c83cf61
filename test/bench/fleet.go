//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/trace"
	"github.com/paceline-io/paceline/test/internal/sandbox"
)

// The rows of Paceline through disk.img. Those over NBD have a suffix.
const (
	onDemand = "on-demand"
	first    = "first"
	learned  = "learned"
	overNBD  = ", NBD"
)

// betterCentral is the row of whichever central server was faster in a run.
const betterCentral = "better central"

func contenderIDs() (ids []string) {
	for _, name := range []string{onDemand, first, learned, onDemand + overNBD, first + overNBD, learned + overNBD, copyFirst, centralLazy, centralCompressed} {
		ids = append(ids, slug(name))
	}
	return ids
}

// chooseContenders takes a list of IDs. A learned boot brings with it the first one, which leaves its profile.
func chooseContenders(list string) ([]string, error) {
	var chosen []string
	for _, id := range items(list) {
		if !slices.Contains(contenderIDs(), id) {
			return nil, fmt.Errorf("there is no contender %q: choose from %s", id, strings.Join(contenderIDs(), ","))
		}
		chosen = append(chosen, id)
		if strings.HasPrefix(id, learned) {
			chosen = append(chosen, strings.Replace(id, learned, first, 1))
		}
	}
	if len(chosen) == 0 {
		return nil, errors.New("no contender was chosen")
	}
	return chosen, nil
}

// race is the fleet benchmark.
type race struct {
	*bench
	replayer
	nodes    network
	disks    cgroups
	agents   *agents
	mounters []*mounterProcess
	peers    []*overlays

	times, speedups, processor *table // of the present setting
}

func benchFleet(ctx context.Context, b *bench) (err error) {
	r := &race{bench: b}
	r.requests, err = b.bootTrace()
	if err != nil {
		return err
	}
	return sandbox.WithNetwork(ctx, nodes+1, func(n network) (err error) {
		r.nodes = n[:nodes]
		if b.limitsDisks() {
			r.disks, err = makeCgroups(n)
			if err != nil {
				return err
			}
		}
		return b.withPeers(ctx, r.nodes, n[nodes], r.disks, func(peers []*overlays) error {
			return b.withAgents(ctx, nodes, r.nodes, func(a *agents) error {
				return b.withMounters(ctx, a, nodes, func(mounters []*mounterProcess) error {
					r.agents, r.mounters, r.peers = a, mounters, peers
					return r.inEachSetting(ctx, n)
				})
			})
		})
	})
}

func (r *race) inEachSetting(ctx context.Context, n network) error {
	if r.disks != nil {
		for node, h := range r.nodes {
			if err := errors.Join(r.disks[h].add(r.agents.pids()[node]), r.disks[h].add(r.mounters[node].pid())); err != nil {
				return err
			}
		}
	}
	if err := r.agents.importImage(ctx, debianImage, r.rawImage()); err != nil {
		return err
	}
	for _, s := range r.settings {
		if err := errors.Join(shape(ctx, n, s.link), r.disks.limit(r.dir, s.limitedDisks)); err != nil {
			return err
		}
		name := "fleet-" + s.id()
		r.times = r.table(name, fmt.Sprintf("Boot of %d nodes, %v with a burst of %d bytes", nodes, s, s.link.burst()))
		r.speedups = r.table(name+"-speedup", fmt.Sprintf("Speedup over on-demand, %v", s))
		r.processor = r.table(name+"-cpu", fmt.Sprintf("CPU seconds a boot by process, %v", s))
		for run := range r.runs {
			progress("%s, run %d of %d", name, run+1, r.runs)
			if err := r.runOnce(ctx, run); err != nil {
				return err
			}
		}
	}
	return nil
}

// runOnce boots the same instances with every chosen contender.
func (r *race) runOnce(ctx context.Context, run int) error {
	instances := trace.Fleet(uint64(run+1), nodes)
	r.times.add("floor", "seconds", r.floor(instances).Seconds())
	took := map[string]time.Duration{}
	measure := func(name string, c contender) (err error) {
		if !slices.Contains(r.contenders, slug(name)) || name == copyFirst && run >= r.copyRuns {
			return nil
		}
		took[name], err = r.coldBoot(ctx, name, c, instances)
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		progress("  %s: %.2f s", name, took[name].Seconds())
		return nil
	}

	for _, rollouts := range [][]*rollout{r.rollouts("", r.mounters), r.rollouts(overNBD, nil)} {
		for _, ro := range rollouts {
			if err := measure(ro.name, ro); err != nil {
				return err
			}
			if slices.ContainsFunc(ro.boots, func(b pool.Boot) bool { return b.Warm > 0 }) {
				return fmt.Errorf("%s did not boot from cold: %+v", ro.name, ro.boots)
			}
		}
		r.addSpeedups(rollouts[0], rollouts[1:])
	}
	for _, peer := range r.peers {
		if err := measure(peer.name, peer); err != nil {
			return err
		}
	}
	addRatios(r.times, took, r.floor(instances))
	return nil
}

func (r *race) rollouts(suffix string, mounters []*mounterProcess) []*rollout {
	rollouts := []*rollout{
		{name: onDemand + suffix},
		{name: first + suffix, prefetch: true, forget: true},
		{name: learned + suffix, prefetch: true},
	}
	for _, ro := range rollouts {
		ro.agents, ro.mounters, ro.instances, ro.nodes = r.agents, mounters, nodes, nodes
	}
	return rollouts
}

// addSpeedups leaves out what would take a rollout that has not run.
func (r *race) addSpeedups(baseline *rollout, prefetching []*rollout) {
	for _, ro := range prefetching {
		if ro.boots == nil {
			continue
		}
		estimated := pool.EstimateOnDemand(ro.boots).Seconds() / ro.longest().Seconds()
		r.speedups.add(ro.name, "estimated", estimated)
		if baseline.boots != nil {
			measured := baseline.longest().Seconds() / ro.longest().Seconds()
			r.speedups.add(ro.name, "measured", measured)
			r.speedups.add(ro.name, "estimated ÷ measured", estimated/measured)
		}
	}
}

// addRatios compares the times of one run.
func addRatios(t *table, took map[string]time.Duration, floor time.Duration) {
	if took[centralLazy] > 0 && took[centralCompressed] > 0 {
		took[betterCentral] = min(took[centralLazy], took[centralCompressed])
		t.add(betterCentral, "seconds", took[betterCentral].Seconds())
	}
	for name, duration := range took {
		t.add(name, "÷ floor", duration.Seconds()/floor.Seconds())
	}
	for _, divisor := range []string{first, learned} {
		for name, duration := range took {
			if name != divisor && took[divisor] > 0 {
				t.add(name, "÷ "+divisor, duration.Seconds()/took[divisor].Seconds())
			}
		}
	}
}

// coldBoot boots a fleet with nothing of the image in any cache, the page cache included.
func (r *race) coldBoot(ctx context.Context, name string, c contender, instances []trace.Instance) (time.Duration, error) {
	if err := c.prepare(ctx); err != nil {
		return 0, err
	}
	if err := chill(r.dir, r.rawImage(), r.compressedImage()); err != nil {
		return 0, err
	}
	var profiled []int
	if _, paceline := c.(*rollout); paceline {
		profiled = append(r.agents.pids(), r.mounterPIDs()...)
	}
	stopProfiles, err := r.profiler.start(r.times.Name, name, profiled)
	if err != nil {
		return 0, err
	}
	before, err := r.usage()
	if err != nil {
		return 0, err
	}
	var after usage
	took, err := r.boot(ctx, c, instances, func() (err error) {
		after, err = r.usage()
		return errors.Join(err, stopProfiles())
	})

	all := (after.processor - before.processor).Seconds()
	r.times.add(name, "seconds", took.Seconds())
	r.times.add(name, "CPU seconds", all)
	r.times.add(name, "CPU seconds a boot", all/nodes)
	r.times.add(name, "MiB a node", (after.received-before.received)/nodes/mib)
	others := all
	for i, kind := range processKinds {
		seconds := (after.byKind[i] - before.byKind[i]).Seconds()
		r.processor.add(name, kind, seconds/nodes)
		others -= seconds
	}
	r.processor.add(name, "others", max(0, others)/nodes)
	return took, err
}

func (r *race) mounterPIDs() (pids []int) {
	for _, m := range r.mounters {
		pids = append(pids, m.pid())
	}
	return pids
}

var processKinds = [...]string{"agents", "mounters", "replayer"}

// usage is what the benchmark has spent so far.
type usage struct {
	processor time.Duration
	byKind    [len(processKinds)]time.Duration
	received  float64 // by the nodes, in bytes
}

func (r *race) usage() (u usage, err error) {
	for kind, pids := range [len(processKinds)][]int{r.agents.pids(), r.mounterPIDs(), {os.Getpid()}} {
		u.byKind[kind], err = processorTime(pids...)
		if err != nil {
			return u, err
		}
	}
	u.processor, err = allProcessorTime()
	if err == nil {
		u.received, err = received(r.nodes)
	}
	return u, err
}
