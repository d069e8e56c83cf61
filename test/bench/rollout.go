//go:build linux

package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"time"

	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/pool"
)

// rollout is Paceline as a contender: volumes of the Debian image, dealt out over the first nodes of a pool.
type rollout struct {
	name             string
	agents           *agents
	instances, nodes int
	prefetch         bool
	forget           bool // the image's profiles, beforehand

	volumes []local.Volume
	boots   []pool.Boot // once it has finished
}

func (r *rollout) prepare(ctx context.Context) error {
	options := local.VolumeOptions{Image: debianImage, Prefetch: pool.DefaultPrefetch(), Rollout: rand.Text()}
	options.Prefetch.Enabled = r.prefetch
	for i := range r.instances {
		options.Name, options.Node = fmt.Sprintf("%s-%d", r.name, i), i%r.nodes
		v, err := r.agents.PlanVolume(ctx, options)
		if err != nil {
			return err
		}
		r.volumes = append(r.volumes, v)
	}
	return r.agents.Reset(ctx, debianImage, true, r.forget)
}

func (r *rollout) attach(ctx context.Context, instance int) (*nbd.Client, error) {
	return r.agents.open(ctx, r.volumes[instance])
}

func (r *rollout) ready(ctx context.Context, instance int) error {
	return r.agents.VolumeReady(ctx, r.volumes[instance])
}

func (r *rollout) finish(ctx context.Context) error {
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
