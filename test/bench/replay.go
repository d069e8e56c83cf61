//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/paceline-io/paceline/internal/trace"
)

// guestDisk is an instance's open disk.
type guestDisk interface {
	trace.Disk
	io.Closer
}

// contender is a way to give each instance of a fleet a disk. Only attach and ready are timed.
type contender interface {
	// prepare undoes all that an earlier boot has left in a node's caches.
	prepare(ctx context.Context) error
	// attach makes the instance's disk and connects to it.
	attach(ctx context.Context, instance int) (guestDisk, error)
	ready(ctx context.Context, instance int) error
	// finish removes the disks.
	finish(ctx context.Context) error
}

// replayer boots fleets, and sees to it that all their instances read the same bytes.
type replayer struct {
	requests []trace.Step
	checksum *uint32
}

// floor is how long a fleet takes with no wait for I/O.
func (r *replayer) floor(instances []trace.Instance) (floor time.Duration) {
	var think time.Duration
	for _, request := range r.requests {
		think += request.Think
	}
	for _, in := range instances {
		floor = max(floor, in.Delay+time.Duration(float64(think)*in.Slowness))
	}
	return floor
}

// boot returns when the last instance was ready. It calls booted while all are still connected.
func (r *replayer) boot(ctx context.Context, c contender, instances []trace.Instance, booted func() error) (time.Duration, error) {
	disks, sums := make([]guestDisk, len(instances)), make([]uint32, len(instances))
	times := make([]time.Duration, len(instances))
	fleet, fleetCtx := errgroup.WithContext(ctx)
	began := time.Now()
	for i, in := range instances {
		fleet.Go(func() error {
			time.Sleep(in.Delay)
			disk, err := c.attach(fleetCtx, i)
			if err != nil {
				return err
			}
			disks[i] = disk
			sums[i], err = trace.Replay(fleetCtx, disk, r.requests, in.Slowness)
			if err != nil {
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
	for _, disk := range disks {
		if disk != nil {
			err = errors.Join(err, disk.Close())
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
