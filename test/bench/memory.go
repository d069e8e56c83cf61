//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/pool"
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
	t := b.table("memory", fmt.Sprintf("Resident set of an agent with %d booted volumes, in MiB", crowd))
	return b.withAgents(ctx, 3, nil, func(a *agents) error {
		if err := a.importImage(ctx, debianImage, b.rawImage()); err != nil {
			return err
		}
		if err := b.importSparse(ctx, a, fillerImage, defaultCache*5/4, func(int64) bool { return true }); err != nil {
			return err
		}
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
				peak, booted, err := bootCrowd(ctx, a, &r, run, c.fill)
				if err != nil {
					return err
				}
				limit := float64(allowance + c.cache/mib)
				t.add(c.name, "cache", float64(c.cache/mib))
				t.add(c.name, "booted", booted)
				t.add(c.name, "peak", peak)
				t.add(c.name, "limit", limit)
				t.add(c.name, "peak ÷ limit", peak/limit)
			}
		}
		return nil
	})
}

// bootCrowd returns the resident set of node 0 at its highest, and when all volumes have booted.
func bootCrowd(ctx context.Context, a *agents, r *replayer, run int, fill bool) (peak, booted float64, err error) {
	ro := &rollout{name: "crowd", agents: a, instances: crowd, nodes: 1, prefetch: true}
	if err := ro.prepare(ctx); err != nil {
		return 0, 0, err
	}
	const resetPeak = "5"
	if err := os.WriteFile(fmt.Sprintf("/proc/%d/clear_refs", a.pid()), []byte(resetPeak), 0); err != nil {
		return 0, 0, err
	}
	if fill {
		if err := fillCache(ctx, a); err != nil {
			return 0, 0, err
		}
	}
	_, err = r.boot(ctx, ro, schedule(run+1, crowd), func() (err error) {
		status := fmt.Sprintf("%d/status", a.pid())
		if booted, err = procMiB(status, "VmRSS"); err == nil {
			peak, err = procMiB(status, "VmHWM")
		}
		return err
	})
	return peak, booted, err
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
