//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/trace"
	"github.com/paceline-io/paceline/test/internal/sandbox"
)

// contender is a way to give each instance of a fleet a disk. Only attach and ready are timed.
type contender interface {
	// prepare undoes all that an earlier boot has left in a node's caches.
	prepare(ctx context.Context) error
	// attach makes the instance's disk and connects to it.
	attach(ctx context.Context, instance int) (*nbd.Client, error)
	ready(ctx context.Context, instance int) error
	// finish removes the disks.
	finish(ctx context.Context) error
}

// instance is when one member of a fleet starts, and what its think times are multiplied by.
type instance struct {
	delay    time.Duration
	slowness float64
}

func schedule(seed, count int) []instance {
	random := rand.New(rand.NewPCG(uint64(seed), 0))
	instances := make([]instance, count)
	for i := range instances {
		instances[i] = instance{time.Duration(random.Int64N(int64(time.Second))), 0.9 + 0.4*random.Float64()}
	}
	return instances
}

// replayer boots fleets, and sees to it that all their instances read the same bytes.
type replayer struct {
	requests []trace.Step
	checksum *uint32
}

// floor is how long a fleet takes with no wait for I/O.
func (r *replayer) floor(instances []instance) (floor time.Duration) {
	var think time.Duration
	for _, request := range r.requests {
		think += request.Think
	}
	for _, in := range instances {
		floor = max(floor, in.delay+time.Duration(float64(think)*in.slowness))
	}
	return floor
}

// boot returns when the last instance was ready. It calls booted while all are still connected.
func (r *replayer) boot(ctx context.Context, c contender, instances []instance, booted func() error) (time.Duration, error) {
	clients, sums := make([]*nbd.Client, len(instances)), make([]uint32, len(instances))
	times := make([]time.Duration, len(instances))
	fleet, fleetCtx := errgroup.WithContext(ctx)
	began := time.Now()
	for i, in := range instances {
		fleet.Go(func() (err error) {
			time.Sleep(in.delay)
			if clients[i], err = c.attach(fleetCtx, i); err != nil {
				return err
			}
			if sums[i], err = trace.Replay(fleetCtx, clients[i], r.requests, in.slowness); err != nil {
				return err
			}
			times[i] = time.Since(began)
			return c.ready(fleetCtx, i)
		})
	}
	err := fleet.Wait()
	if err == nil {
		err = errors.Join(r.agree(sums), booted())
	}
	for _, client := range clients {
		if client != nil {
			err = errors.Join(err, client.Close())
		}
	}
	return slices.Max(times), errors.Join(err, c.finish(ctx))
}

func (r *replayer) agree(sums []uint32) error {
	if r.checksum == nil {
		r.checksum = &sums[0]
	}
	for i, sum := range sums {
		if sum != *r.checksum {
			return fmt.Errorf("instance %d read bytes with the checksum %08x, and an earlier one %08x", i, sum, *r.checksum)
		}
	}
	return nil
}

// race is the fleet benchmark.
type race struct {
	*bench
	replayer
	nodes  network
	agents *agents
	peers  []*overlays
}

func benchFleet(ctx context.Context, b *bench) (err error) {
	r := &race{bench: b}
	if r.requests, err = b.bootTrace(); err != nil {
		return err
	}
	return sandbox.WithNetwork(ctx, nodes+1, func(n network) error {
		r.nodes = n[:nodes]
		return b.withPeers(ctx, r.nodes, n[nodes], func(peers []*overlays) error {
			return b.withAgents(ctx, nodes, r.nodes, func(a *agents) error {
				r.agents, r.peers = a, peers
				return r.onEachLink(ctx, n)
			})
		})
	})
}

func (r *race) onEachLink(ctx context.Context, n network) error {
	if err := r.agents.importImage(ctx, debianImage, r.rawImage()); err != nil {
		return err
	}
	for _, l := range r.links {
		if err := shape(ctx, n, l); err != nil {
			return err
		}
		name := fmt.Sprintf("fleet-%d", int(l))
		times := r.table(name, fmt.Sprintf("Boot of %d nodes, links of %v with a burst of %d bytes", nodes, l, l.burst()))
		speedups := r.table(name+"-speedup", fmt.Sprintf("Speedup over on-demand, links of %v", l))
		for run := range r.runs {
			progress("fleet, %v, run %d of %d", l, run+1, r.runs)
			if err := r.runOnce(ctx, run, times, speedups); err != nil {
				return err
			}
		}
	}
	return nil
}

// runOnce boots the same instances with every contender.
func (r *race) runOnce(ctx context.Context, run int, times, speedups *table) error {
	instances := schedule(run+1, nodes)
	times.add("floor", "seconds", r.floor(instances).Seconds())
	took := map[string]time.Duration{}
	measure := func(name string, c contender) (err error) {
		if took[name], err = r.coldBoot(ctx, name, c, instances, times); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		progress("  %s: %.2f s", name, took[name].Seconds())
		return nil
	}

	rollouts := []*rollout{
		{name: "on-demand"},
		{name: "first", prefetch: true, forget: true},
		{name: "learned", prefetch: true},
	}
	for _, ro := range rollouts {
		ro.agents, ro.instances, ro.nodes = r.agents, nodes, nodes
		if err := measure(ro.name, ro); err != nil {
			return err
		}
		if slices.ContainsFunc(ro.boots, func(b pool.Boot) bool { return b.Warm > 0 }) {
			return fmt.Errorf("%s did not boot from cold: %+v", ro.name, ro.boots)
		}
	}
	for _, peer := range r.peers {
		if peer.name == copyFirst && run >= r.copyRuns {
			continue
		}
		if err := measure(peer.name, peer); err != nil {
			return err
		}
	}

	for _, ro := range rollouts[1:] {
		for name, duration := range took {
			if name != ro.name {
				times.add(name, "÷ "+ro.name, duration.Seconds()/took[ro.name].Seconds())
			}
		}
		estimated := pool.EstimateOnDemand(ro.boots).Seconds() / ro.longest().Seconds()
		measured := rollouts[0].longest().Seconds() / ro.longest().Seconds()
		speedups.add(ro.name, "estimated", estimated)
		speedups.add(ro.name, "measured", measured)
		speedups.add(ro.name, "estimated ÷ measured", estimated/measured)
	}
	return nil
}

// coldBoot boots a fleet with nothing of the image in any cache, the page cache included.
func (r *race) coldBoot(ctx context.Context, name string, c contender, instances []instance, t *table) (time.Duration, error) {
	if err := c.prepare(ctx); err != nil {
		return 0, err
	}
	if err := chill(r.dir, r.rawImage(), r.compressedImage()); err != nil {
		return 0, err
	}
	before, err := r.usage()
	if err != nil {
		return 0, err
	}
	var after usage
	took, err := r.boot(ctx, c, instances, func() (err error) {
		after, err = r.usage()
		return err
	})
	t.add(name, "seconds", took.Seconds())
	t.add(name, "CPU seconds", (after.processor - before.processor).Seconds())
	t.add(name, "MiB a node", (after.received-before.received)/nodes/mib)
	return took, err
}

// usage is what the benchmark has spent so far.
type usage struct {
	processor time.Duration
	received  float64 // by the nodes, in bytes
}

func (r *race) usage() (u usage, err error) {
	if u.processor, err = allProcessorTime(); err == nil {
		u.received, err = received(r.nodes)
	}
	return u, err
}
