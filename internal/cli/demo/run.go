package demo

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/paceline-io/paceline/internal/cli/report"
	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/trace"
)

// Run is one boot of the fleet.
type Run struct {
	Name string `json:"name"`
	// Seconds passed from the start of the run until its last instance was ready.
	Seconds float64 `json:"seconds"`
	// Speedup is the time of the on-demand run divided by this one's.
	Speedup float64 `json:"speedup"`
	// These count chunks over all instances, as pool.Boot does for one.
	Prefetched int64 `json:"prefetched"`
	Hits       int64 `json:"hits"`
	OnDemand   int64 `json:"onDemand"`
	Local      int64 `json:"local"`
	// Boots has each instance's own.
	Boots []report.Boot `json:"boots"`
}

// rollOut boots the fleet from cold node caches and fresh volumes. Instances start within a second of each other and
// differ in speed, in the same way in every run.
func (d *demo) rollOut(ctx context.Context, run *Run, prefetch pool.Prefetch) error {
	if err := d.pool.Reset(ctx, imageName, true, false); err != nil {
		return err
	}

	fleet, fleetCtx := errgroup.WithContext(ctx)
	began := time.Now()
	for i, instance := range trace.Fleet(1, d.Instances) {
		options := local.VolumeOptions{
			Name: fmt.Sprintf("%s-%d", run.Name, i), Image: imageName, Node: i % d.Nodes, Prefetch: prefetch, Rollout: run.Name,
		}
		fleet.Go(func() error {
			time.Sleep(instance.Delay)
			if err := d.boot(fleetCtx, options, instance.Slowness); err != nil {
				return fmt.Errorf("instance %d: %w", i, err)
			}
			return nil
		})
	}
	if err := fleet.Wait(); err != nil {
		return err
	}
	run.Seconds = time.Since(began).Seconds()
	return d.tearDown(ctx, run)
}

func (d *demo) boot(ctx context.Context, options local.VolumeOptions, slowness float64) error {
	volume, err := d.pool.CreateVolume(ctx, options)
	if err != nil {
		return err
	}
	if err := d.workload(ctx, volume, slowness); err != nil {
		return err
	}
	return d.pool.VolumeReady(ctx, volume)
}

// tearDown adds up what the agents counted, and deletes the volumes.
func (d *demo) tearDown(ctx context.Context, run *Run) error {
	volumes, err := d.pool.Volumes(ctx)
	if err != nil {
		return err
	}
	var measured []report.Measured
	for _, volume := range volumes {
		boot := volume.Boot
		if boot == nil || boot.Warm > 0 {
			return fmt.Errorf("volume %s did not boot from cold, so the run cannot be compared", volume.Name)
		}
		run.Prefetched += boot.Prefetched
		run.Hits += boot.Hits
		run.OnDemand += boot.OnDemand
		run.Local += boot.Local
		measured = append(measured, report.Measured{Instance: volume.Name, Node: local.NodeName(volume.Node), Boot: *boot})
		if err := d.pool.DeleteVolume(ctx, volume.Name); err != nil {
			return err
		}
	}
	run.Boots = report.Boots(measured)
	return nil
}
