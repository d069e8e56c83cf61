//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/pool"
)

type writeJob struct {
	job
	options []string
	// flushed jobs are also compared with the bare disk.
	flushed bool
}

var (
	timed     = []string{fmt.Sprint("--size=", jobBytes), "--time_based", "--runtime=2s"}
	sustained = []string{fmt.Sprint("--size=", 10*pool.DefaultSettings().WriteCache.Bytes), "--end_fsync=1"}
	writeJobs = []writeJob{
		{job{"4 KiB random, each flushed", "randwrite", "4k", 1}, append([]string{"--fsync=1"}, timed...), true},
		{job{"10 × the cache, 1 MiB sequential", "write", "1M", 4}, sustained, false},
		{job{"10 × the cache, 64 KiB random", "randwrite", "64k", 16}, sustained, false},
	}
)

// freshDisk calls use with a disk over the image that nothing has been written to.
type freshDisk func(ctx context.Context, use func(target) error) error

func benchWrite(ctx context.Context, b *bench) error {
	image, err := os.Stat(b.rawImage())
	if err != nil {
		return err
	}
	return b.withAgents(ctx, 1, nil, func(a *agents) error {
		if err := a.importImage(ctx, debianImage, b.rawImage()); err != nil {
			return err
		}
		disks := []freshDisk{
			b.freshOverlay("qemu-nbd", func(ctx context.Context, path string) error {
				return run(ctx, "qemu-img", "create", "-f", "qcow2", "-b", b.rawImage(), "-F", "raw", path)
			}),
			b.freshOverlay("qemu-nbd, subclusters", func(ctx context.Context, path string) error {
				return createOverlay(ctx, path, b.rawImage(), "raw", image.Size())
			}),
			a.freshVolume,
			b.freshMount(a),
		}
		t := b.table("write", "Writes to a fresh volume")
		for run := range b.runs {
			progress("%s, run %d of %d", t.Name, run+1, b.runs)
			for _, j := range writeJobs {
				if err := b.compareWrites(ctx, t, j, disks, run); err != nil {
					return err
				}
			}
		}
		return nil
	})
}

// compareWrites runs a job on each disk, starting with another in each run. The first two are the yardsticks.
func (b *bench) compareWrites(ctx context.Context, t *table, j writeJob, disks []freshDisk, first int) error {
	names, results := make([]string, len(disks)), make([]throughput, len(disks))
	for turn := range disks {
		i := (first + turn) % len(disks)
		err := disks[i](ctx, func(on target) (err error) {
			if err = run(ctx, "sync"); err == nil { // what the last one left is not this one's to write
				names[i] = on.name
				results[i], err = b.fio(ctx, j.job, on, j.options...)
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	if j.flushed {
		bare, err := b.bareFlushes(ctx)
		if err != nil {
			return err
		}
		names, results = append(names, bareDisk), append(results, bare)
	}
	for i, result := range results {
		row := j.name + ": " + names[i]
		t.add(row, "writes/s", result.perSecond)
		for yardstick := range 2 {
			t.add(row, "÷ "+names[yardstick], result.perSecond/results[yardstick].perSecond)
		}
		if j.flushed {
			t.add(row, "÷ "+bareDisk, result.perSecond/results[len(results)-1].perSecond)
		}
	}
	return nil
}

const bareDisk = "bare disk"

// bareFlushes measures the disk at its best: 4 KiB writes in sequence, each followed by fdatasync, over a file that has
// been written before, so that no sync has blocks to allocate.
func (b *bench) bareFlushes(ctx context.Context) (throughput, error) {
	file := filepath.Join(b.dir, "bare")
	on := target{bareDisk, []string{"--ioengine=psync", "--filename=" + file}, nil}
	if _, err := b.fio(ctx, job{"fill", "write", "1M", 1}, on, fmt.Sprint("--size=", jobBytes), "--end_fsync=1"); err != nil {
		return throughput{}, err
	}
	if err := run(ctx, "sync"); err != nil {
		return throughput{}, err
	}
	result, err := b.fio(ctx, job{bareDisk, "write", "4k", 1}, on, append([]string{"--fdatasync=1"}, timed...)...)
	return result, errors.Join(err, os.Remove(file))
}

func (b *bench) freshOverlay(name string, create func(ctx context.Context, path string) error) freshDisk {
	return func(ctx context.Context, use func(target) error) error {
		overlay, socket := filepath.Join(b.dir, "overlay.qcow2"), filepath.Join(b.dir, "qemu.sock")
		if err := create(ctx, overlay); err != nil {
			return err
		}
		qemu, err := serve(b.qemuNBD(overlay, socket, false)...)
		if err != nil {
			return err
		}
		client, err := qemu.dial(ctx, socket)
		if err == nil {
			err = errors.Join(client.Close(), use(target{name, []string{"--ioengine=nbd", "--uri=" + nbd.URI(socket, "")}, []int{qemu.pid()}}))
		}
		qemu.stop()
		return errors.Join(err, os.Remove(overlay))
	}
}

func (a *agents) freshVolume(ctx context.Context, use func(target) error) error {
	return a.withFreshVolume(ctx, func(v local.Volume) error {
		return use(target{"Paceline", []string{"--ioengine=nbd", "--uri=" + v.URI}, []int{a.pid()}})
	})
}

// freshMount is a fresh volume as a pod has it.
func (b *bench) freshMount(a *agents) freshDisk {
	return func(ctx context.Context, use func(target) error) error {
		return a.withFreshVolume(ctx, func(v local.Volume) error {
			return b.withMount(ctx, v, func(file string, mounterPID int) error {
				options := []string{"--ioengine=libaio", "--direct=1", "--filename=" + file}
				return use(target{"Paceline, disk.img", options, []int{a.pid(), mounterPID}})
			})
		})
	}
}

func (a *agents) withFreshVolume(ctx context.Context, use func(local.Volume) error) error {
	v, err := a.CreateVolume(ctx, local.VolumeOptions{Name: "fresh", Image: debianImage, Prefetch: pool.DefaultPrefetch()})
	if err != nil {
		return err
	}
	return errors.Join(use(v), a.DeleteVolume(ctx, v.Name))
}
