//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/trace"
)

const (
	crowd = 50
	// allowance is what an agent may take beside its memory cache, in MiB.
	allowance = 256
	// smallCache is less than a boot reads.
	smallCache  = 64 * mib
	fillerImage = "filler"
)

// benchMemory boots a crowd of volumes on one node of three. The sizes of the cache go up, since a process does not
// return memory at once.
func benchMemory(ctx context.Context, b *bench) (err error) {
	var r replayer
	if r.requests, err = b.bootTrace(); err != nil {
		return err
	}
	defaultCache := pool.DefaultSettings().MemoryCacheBytes
	t := b.table("memory", fmt.Sprintf("Memory of a node with %d booted volumes, in MiB (booted and peak are the agent's resident set)", crowd))
	return b.withAgents(ctx, 3, nil, func(a *agents) error {
		if err := a.importImage(ctx, debianImage, b.rawImage()); err != nil {
			return err
		}
		if err := b.importSparse(ctx, a, fillerImage, defaultCache*5/4, func(int64) bool { return true }); err != nil {
			return err
		}
		return b.withMounters(ctx, a, 1, func(mounters []*mounterProcess) error {
			for _, c := range []struct {
				name  string
				cache int64
				fill  bool
			}{
				{"small cache, full", smallCache, false},
				{"default cache", defaultCache, false},
				{"default cache, full", defaultCache, true},
			} {
				if err := a.limitMemoryCache(ctx, c.cache); err != nil {
					return err
				}
				for run := range b.runs {
					progress("memory, %s, run %d of %d", c.name, run+1, b.runs)
					ro := &rollout{name: "crowd", agents: a, mounters: mounters, instances: crowd, nodes: 1, prefetch: true}
					agent, mounter, err := bootCrowd(ctx, ro, &r, run, c.fill)
					if err != nil {
						return err
					}
					limit := float64(allowance + c.cache/mib)
					t.add(c.name, "cache", float64(c.cache/mib))
					t.add(c.name, "booted", agent.resident)
					t.add(c.name, "peak", agent.peakResident)
					t.add(c.name, "limit", limit)
					t.add(c.name, "peak ÷ limit", agent.peakResident/limit)
					t.add(c.name, "agent unreclaimable, booted", agent.unreclaimable)
					t.add(c.name, "agent unreclaimable, peak", agent.peakUnreclaimable)
					t.add(c.name, "mounter unreclaimable, booted", mounter.unreclaimable)
					t.add(c.name, "mounter unreclaimable, peak", mounter.peakUnreclaimable)
				}
			}
			return b.benchWritingCrowd(ctx, a, mounters)
		})
	})
}

// benchWritingCrowd has every volume of the crowd write as fast as it can.
func (b *bench) benchWritingCrowd(ctx context.Context, a *agents, mounters []*mounterProcess) error {
	const row = "1 MiB at depth 16"
	t := b.table("memory-writes", fmt.Sprintf("Memory of a node with %d volumes that all write, in MiB", crowd))
	for run := range b.runs {
		progress("memory, writes, run %d of %d", run+1, b.runs)
		ro := &rollout{name: "writers", agents: a, mounters: mounters, instances: crowd, nodes: 1}
		if err := ro.prepare(ctx); err != nil {
			return err
		}
		watching, stop := context.WithCancel(ctx)
		agentWatch, mounterWatch := watchMemory(watching, a.pid()), watchMemory(watching, mounters[0].pid())
		var writers errgroup.Group
		for instance := range crowd {
			writers.Go(func() error { return writeHeavily(ctx, ro, instance) })
		}
		err := writers.Wait()
		stop()
		agent, mounter := <-agentWatch, <-mounterWatch
		if err := errors.Join(err, agent.err, mounter.err, ro.finish(ctx)); err != nil {
			return err
		}
		t.add(row, "agent unreclaimable, peak", agent.peakUnreclaimable)
		t.add(row, "mounter unreclaimable, peak", mounter.peakUnreclaimable)
	}
	return nil
}

// writeHeavily writes 32 MiB to an instance's disk.img.
func writeHeavily(ctx context.Context, ro *rollout, instance int) error {
	v := ro.volumes[instance]
	if err := ro.agents.CreatePlanned(ctx, v); err != nil {
		return err
	}
	path, err := ro.mounters[v.Node].mount(ctx, v, mounter.File)
	if err != nil {
		return err
	}
	options := fileTarget(v.Name, path).options
	err = run(ctx, append([]string{"fio", "--name=bench", "--thread", "--rw=write", "--bs=1M", "--iodepth=16", "--size=32M", "--startdelay=2"}, options...)...)
	return errors.Join(err, ro.ready(ctx, instance))
}

// bootCrowd returns the memory of node 0's processes when all volumes have booted.
func bootCrowd(ctx context.Context, ro *rollout, r *replayer, run int, fill bool) (agent, mounter footprint, err error) {
	if err := ro.prepare(ctx); err != nil {
		return agent, mounter, err
	}
	watching, stop := context.WithCancel(ctx)
	defer stop()
	agentWatch, mounterWatch := watchMemory(watching, ro.agents.pid()), watchMemory(watching, ro.mounters[0].pid())
	if fill {
		if err := fillCache(ctx, ro.agents); err != nil {
			return agent, mounter, err
		}
	}
	_, err = r.boot(ctx, ro, trace.Fleet(uint64(run+1), crowd), func() error {
		stop()
		agent, mounter = <-agentWatch, <-mounterWatch
		return errors.Join(agent.err, mounter.err)
	})
	return agent, mounter, err
}

// fillCache reads more distinct chunks on node 0 than its memory cache holds.
func fillCache(ctx context.Context, a *agents) error {
	v, err := a.PlanVolume(ctx, local.VolumeOptions{Name: fillerImage, Image: fillerImage})
	if err != nil {
		return err
	}
	client, err := a.open(ctx, v)
	if err != nil {
		return err
	}
	return errors.Join(readThrough(ctx, client, 0, client.Size()), client.Close(), a.DeleteVolume(ctx, v.Name))
}
