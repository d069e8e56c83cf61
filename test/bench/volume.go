//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/pool"
)

// The range that the jobs read, and for how long.
const (
	jobOffset = 130 * mib
	jobBytes  = 400 * mib
	jobTime   = time.Second
	// scarceMemory is a memory cache that holds a quarter of the range.
	scarceMemory = jobBytes / 4
)

var jobs = []job{
	{"4 KiB random, depth 16", "randread", "4k", 16},
	{"4 KiB random, depth 1", "randread", "4k", 1},
	{"1 MiB sequential, depth 4", "read", "1M", 4},
}

func benchVolume(ctx context.Context, b *bench) error {
	return b.withAgents(ctx, 1, nil, func(a *agents) error {
		if err := a.importImage(ctx, debianImage, b.rawImage()); err != nil {
			return err
		}
		return b.withQEMUNBD(ctx, b.rawImage(), func(qemu target) error {
			return b.withQEMUExport(ctx, b.rawImage(), func(export target) error {
				return b.withVolumeTargets(ctx, a, func(socket, file, device target) error {
					if err := b.readOnce(ctx, jobBytes, qemu, file, device, export); err != nil {
						return err
					}
					targets, size := []target{qemu, socket, file, device, export}, fmt.Sprint("--size=", jobBytes)
					if err := b.compare(ctx, b.table("volume", "Reads of one warm volume"), jobs, targets, size); err != nil {
						return err
					}
					if err := a.limitMemoryCache(ctx, scarceMemory); err != nil {
						return err
					}
					title := fmt.Sprintf("Reads of %d MiB with a memory cache of %d MiB (qemu-nbd keeps all its page cache)", jobBytes/mib, scarceMemory/mib)
					return b.compare(ctx, b.table("volume-beyond-memory", title), []job{jobs[0], jobs[2]}, targets[:3], size)
				})
			})
		})
	})
}

// withVolumeTargets calls use with a volume of the Debian image over NBD, the same as disk.img, and a second one as a
// block device.
func (b *bench) withVolumeTargets(ctx context.Context, a *agents, use func(socket, file, device target) error) error {
	v, err := a.readyVolume(ctx, "warm", debianImage)
	if err != nil {
		return err
	}
	second, err := a.readyVolume(ctx, "block", debianImage)
	if err != nil {
		return err
	}
	return b.withMounters(ctx, a, 1, func(mounters []*mounterProcess) error {
		m := mounters[0]
		return m.withFile(ctx, v, func(file string) error {
			return m.withDevice(ctx, second, func(device string) error {
				return use(nbdTarget("NBD", v.URI, a.pid()),
					fileTarget("mounter", file, a.pid(), m.pid()), fileTarget("mounter, block", device, a.pid(), m.pid()))
			})
		})
	})
}

// readyVolume creates a volume on node 0 whose instance has booted.
func (a *agents) readyVolume(ctx context.Context, name, image string) (local.Volume, error) {
	v, err := a.CreateVolume(ctx, local.VolumeOptions{Name: name, Image: image, Prefetch: pool.DefaultPrefetch()})
	if err != nil {
		return v, err
	}
	return v, a.VolumeReady(ctx, v)
}

// readOnce reads size bytes from jobOffset on, in order, from each target.
func (b *bench) readOnce(ctx context.Context, size int64, targets ...target) error {
	for _, on := range targets {
		if _, err := b.runFio(ctx, job{"once", "read", "1M", 1}, on, []string{fmt.Sprint("--size=", size)}); err != nil {
			return err
		}
	}
	return settle(ctx)
}

// overlayOn makes an overlay on a raw image, and returns its path and the image's size.
func (b *bench) overlayOn(ctx context.Context, image, name string) (path string, size int64, err error) {
	info, err := os.Stat(image)
	if err != nil {
		return "", 0, err
	}
	path = filepath.Join(b.dir, name+".qcow2")
	return path, info.Size(), createOverlay(ctx, path, image, "raw", info.Size())
}

// withQEMUNBD calls use with qemu-nbd serving an overlay on a raw image.
func (b *bench) withQEMUNBD(ctx context.Context, image string, use func(target) error) error {
	overlay, _, err := b.overlayOn(ctx, image, "overlay")
	if err != nil {
		return err
	}
	socket := filepath.Join(b.dir, "qemu.sock")
	qemu, err := serve(b.qemuNBD(overlay, socket, false)...)
	if err != nil {
		return err
	}
	defer qemu.stop()
	client, err := qemu.dial(ctx, socket)
	if err != nil {
		return err
	}
	return errors.Join(client.Close(), use(nbdTarget("qemu-nbd", nbd.URI(socket, ""), qemu.pid())))
}

// withQEMUExport calls use with qemu-storage-daemon's FUSE export of an overlay on a raw image, set up as qemu-nbd is.
func (b *bench) withQEMUExport(ctx context.Context, image string, use func(target) error) error {
	overlay, size, err := b.overlayOn(ctx, image, "export")
	if err != nil {
		return err
	}
	file := filepath.Join(b.dir, "export.img")
	if err := os.WriteFile(file, nil, 0o600); err != nil {
		return err
	}
	qemu, err := serve("env", keepBuffers, "qemu-storage-daemon",
		"--blockdev", fmt.Sprintf("driver=file,node-name=image,read-only=on,aio=%s,filename=%s", b.aio, image),
		"--blockdev", fmt.Sprintf("driver=qcow2,node-name=disk,backing=image,file.driver=file,file.aio=%s,file.filename=%s", b.aio, overlay),
		"--export", "type=fuse,id=export,node-name=disk,writable=on,allow-other=off,mountpoint="+file)
	if err != nil {
		return err
	}
	defer qemu.stop()
	err = qemu.await(ctx, func() error {
		info, err := os.Stat(file)
		if err == nil && info.Size() != size {
			return errors.New("the export is not mounted")
		}
		return err
	})
	if err != nil {
		return err
	}
	return errors.Join(use(fileTarget("qemu-storage-daemon", file, qemu.pid())), unix.Unmount(file, unix.MNT_DETACH))
}

// compare runs each job on the targets in turn, and each run starts with another. The first target is the yardstick.
func (b *bench) compare(ctx context.Context, t *table, jobs []job, targets []target, options ...string) error {
	options = append(options, "--time_based", fmt.Sprintf("--runtime=%dms", jobTime.Milliseconds()))
	for run := range b.runs {
		progress("%s, run %d of %d", t.Name, run+1, b.runs)
		for _, j := range jobs {
			results := make([]throughput, len(targets))
			for turn := range targets {
				i := (run + turn) % len(targets)
				var err error
				results[i], err = b.fio(ctx, j, targets[i], options...)
				if err != nil {
					return err
				}
			}
			for i, result := range results {
				row := j.name + ": " + targets[i].name
				t.add(row, "reads/s", result.perSecond)
				t.add(row, "÷ "+targets[0].name, result.perSecond/results[0].perSecond)
				t.add(row, "server µs a read", result.processorMicroseconds)
			}
		}
	}
	return nil
}
