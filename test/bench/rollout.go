//go:build linux

package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"runtime"
	"time"

	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/test/internal/directfile"
)

// rollout is Paceline as a contender: volumes of the Debian image, dealt out over the first nodes of a pool.
type rollout struct {
	name             string
	agents           *agents
	instances, nodes int
	prefetch         bool
	forget           bool // the image's profiles, beforehand
	// mounters has one for each node. Without them, instances use the agents' NBD sockets.
	mounters []*mounterProcess

	volumes []local.Volume
	boots   []pool.Boot // once it has finished
}

func (r *rollout) prepare(ctx context.Context) error {
	options := local.VolumeOptions{Image: debianImage, Prefetch: pool.DefaultPrefetch(), Rollout: rand.Text()}
	options.Prefetch.Enabled = r.prefetch
	for i := range r.instances {
		options.Name, options.Node = fmt.Sprintf("%s-%d", slug(r.name), i), i%r.nodes
		v, err := r.agents.PlanVolume(ctx, options)
		if err != nil {
			return err
		}
		r.volumes = append(r.volumes, v)
	}
	if r.mounters != nil {
		// A read of a file blocks its thread, and Go is slow to notice. No instance may wait for another's read.
		runtime.GOMAXPROCS(runtime.NumCPU() + r.instances)
	}
	return r.agents.Reset(ctx, debianImage, true, r.forget)
}

func (r *rollout) attach(ctx context.Context, instance int) (guestDisk, error) {
	v := r.volumes[instance]
	if r.mounters == nil {
		return r.agents.open(ctx, v)
	}
	if err := r.agents.CreatePlanned(ctx, v); err != nil {
		return nil, err
	}
	path, err := r.mounters[v.Node].mount(ctx, v, mounter.File)
	if err != nil {
		return nil, err
	}
	return directfile.Open(path)
}

func (r *rollout) ready(ctx context.Context, instance int) error {
	return r.agents.VolumeReady(ctx, r.volumes[instance])
}

func (r *rollout) finish(ctx context.Context) error {
	if r.mounters != nil {
		runtime.SetDefaultGOMAXPROCS()
		for _, v := range r.volumes {
			if err := r.mounters[v.Node].unmount(ctx, v); err != nil {
				return err
			}
		}
	}
	volumes, err := r.agents.deleteVolumes(ctx)
	if err != nil {
		return err
	}
	for _, v := range volumes {
		if v.Boot == nil {
			return fmt.Errorf("volume %s reports no boot", v.Name)
		}
		r.boots = append(r.boots, *v.Boot)
	}
	return nil
}

// longest is the slowest boot, by its agent's clock.
func (r *rollout) longest() (longest time.Duration) {
	for _, boot := range r.boots {
		longest = max(longest, boot.Duration)
	}
	return longest
}
