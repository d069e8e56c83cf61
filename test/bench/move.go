//go:build linux

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/local"
)

const (
	moveNodes = 3
	// movedBytes are written as every other MiB of the volume's first 2 GiB.
	movedBytes = 1 << 30
	// frozenFor is how long a peer stands still during a snapshot.
	frozenFor = 3 * time.Second
)

// A guestLoad writes so many bytes at a time, one write after another, with a pause after each.
type guestLoad struct {
	bytes int
	pause time.Duration
}

var lightLoad, fullLoad = guestLoad{4 << 10, 5 * time.Millisecond}, guestLoad{mib, 0}

// benchMove snapshots and moves volumes that differ only in their size, and then one whose guest writes all that it can.
func benchMove(ctx context.Context, b *bench) error {
	sizes := b.table("move", "Snapshotting and then moving a volume with 1 GiB written, under light writes, on loopback")
	waits := b.table("move-waits", "The longest write of a guest that writes without a pause, in the 2 GiB volume")
	for run := range b.runs {
		progress("move, run %d", run+1)
		took := make([]moveTimes, len(openImages))
		for turn := range openImages {
			i := (run + turn) % len(openImages)
			var err error
			if took[i], err = b.snapshotAndMove(ctx, openImages[i].size, lightLoad, 0); err != nil {
				return err
			}
		}
		for i, size := range openImages {
			sizes.add(size.label, "snapshot, seconds", took[i].snapshot.Seconds())
			sizes.add(size.label, "snapshot ÷ "+openImages[0].label, took[i].snapshot.Seconds()/took[0].snapshot.Seconds())
			sizes.add(size.label, "move, seconds", took[i].move.Seconds())
			sizes.add(size.label, "move ÷ "+openImages[0].label, took[i].move.Seconds()/took[0].move.Seconds())
		}

		busy, err := b.snapshotAndMove(ctx, openImages[0].size, fullLoad, frozenFor)
		if err != nil {
			return err
		}
		waits.add("alone, for 3 s", "milliseconds", busy.waitAlone.Seconds()*1000)
		waits.add("snapshot with a frozen peer, and merge", "milliseconds", busy.waitInSnapshot.Seconds()*1000)
		waits.add("move", "milliseconds", busy.waitInMove.Seconds()*1000)
	}
	return nil
}

type moveTimes struct{ snapshot, move, waitAlone, waitInSnapshot, waitInMove time.Duration }

// snapshotAndMove has a pool of its own, in which no chunk is known from an earlier run.
func (b *bench) snapshotAndMove(ctx context.Context, size int64, load guestLoad, freeze time.Duration) (times moveTimes, err error) {
	err = b.withAgents(ctx, moveNodes, nil, func(a *agents) error {
		if err := a.importImage(ctx, debianImage, b.rawImage()); err != nil {
			return err
		}
		v, err := a.PlanVolume(ctx, local.VolumeOptions{Name: "moved", Image: debianImage, Size: size})
		if err != nil {
			return err
		}
		client, err := a.open(ctx, v)
		if err != nil {
			return err
		}
		defer client.Close()
		if err := errors.Join(writeEveryOtherMiB(ctx, client), client.Flush(ctx), settle(ctx)); err != nil {
			return err
		}

		if times.waitAlone, err = load.during(ctx, client, func() error { wake.Sleep(ctx, freeze); return nil }); err != nil {
			return err
		}
		times.waitInSnapshot, err = load.during(ctx, client, func() (err error) {
			times.snapshot, err = b.snapshot(ctx, a, v.Name, freeze)
			return err
		})
		if err = cmp.Or(err, settle(ctx)); err != nil {
			return err
		}
		times.waitInMove, err = load.during(ctx, client, func() error {
			began := time.Now()
			_, err := a.MoveVolume(ctx, v.Name, 1)
			times.move = time.Since(began)
			return err
		})
		return err
	})
	return times, errors.Join(err, os.RemoveAll(filepath.Join(b.dir, "pool")))
}

func writeEveryOtherMiB(ctx context.Context, client *nbd.Client) error {
	random, data := rand.NewChaCha8([32]byte{}), make([]byte, mib)
	for off := int64(0); off < 2*movedBytes; off += 2 * mib {
		_, _ = random.Read(data) // which never fails
		if err := client.WriteAt(ctx, data, off); err != nil {
			return err
		}
	}
	return nil
}

// snapshot returns how long the commit took, but only once its layer has been merged.
func (b *bench) snapshot(ctx context.Context, a *agents, volume string, freeze time.Duration) (time.Duration, error) {
	if peer := a.pids()[moveNodes-1]; freeze > 0 {
		// It has to answer the search for the volume first.
		time.AfterFunc(freeze/10, func() {
			_ = syscall.Kill(peer, syscall.SIGSTOP) // if it has died, the run fails
			time.Sleep(freeze)
			_ = syscall.Kill(peer, syscall.SIGCONT)
		})
	}
	began := time.Now()
	_, err := a.CommitVolume(ctx, volume, "snapshot")
	took := time.Since(began)
	for err == nil && wake.Sleep(ctx, 20*time.Millisecond) {
		if layers, err := filepath.Glob(filepath.Join(b.dir, "pool", local.NodeName(0), "volumes", volume, "layer-*")); len(layers) == 0 {
			return took, err
		}
	}
	return took, cmp.Or(err, ctx.Err())
}

// during overwrites the volume's data for as long as work takes, and returns the time of the longest write.
func (l guestLoad) during(ctx context.Context, client *nbd.Client, work func() error) (longest time.Duration, err error) {
	done := make(chan error, 1)
	go func() { done <- work() }()
	data := make([]byte, l.bytes)
	_, _ = rand.NewChaCha8([32]byte{1}).Read(data)
	for count := int64(0); err == nil && len(done) == 0; count++ {
		for at := 0; at < len(data); at += 4 << 10 { // so that no two chunks are alike
			copy(data[at:], fmt.Sprint(count, at))
		}
		began := time.Now()
		err = client.WriteAt(ctx, data, count*2*mib%(2*movedBytes))
		longest = max(longest, time.Since(began))
		time.Sleep(l.pause)
	}
	return longest, errors.Join(err, <-done)
}
