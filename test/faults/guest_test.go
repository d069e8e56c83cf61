//go:build linux

package faults

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/pool"
)

const (
	sector = 512
	// A guest has this many requests under way, each in a part of the volume of its own.
	lanes    = 2
	laneSize = imageSize / lanes
	// Writes go to the first quarter of each lane, so that the rest keeps coming from the image.
	writtenShare = 4
)

// writable reports whether a guest may write at an offset.
func writable(off int) bool { return off%laneSize < laneSize/writtenShare }

// device is an NBD client or a disk.img.
type device interface {
	ReadAt(ctx context.Context, p []byte, off int64) error
	WriteAt(ctx context.Context, p []byte, off int64) error
	Zero(ctx context.Context, off, n int64) error
	Flush(ctx context.Context) error
	Close() error
}

// guest uses a volume, and knows what each byte must be.
type guest struct {
	device device
	want   []byte
	// fullUntil is when the disk has been mended. ENOSPC for a write that began before then is no fault.
	fullUntil atomic.Pointer[time.Time]

	reads, writes, refusals atomic.Int64
	slowest                 [lanes]time.Duration
}

func (r *rig) addGuest(n *node) {
	v, err := r.pool.CreateVolume(r.Context(), local.VolumeOptions{Name: fmt.Sprint("v", n.number), Image: "image", Node: n.number, Prefetch: pool.DefaultPrefetch()})
	r.ok(err)
	n.guest = &guest{want: slices.Clone(r.image)}
	n.guest.fullUntil.Store(&time.Time{})
	if n.number%2 == 1 {
		n.guest.device = r.mount(n, v.Name)
	} else {
		n.guest.device, err = nbd.Dial(r.Context(), v.Socket, v.Name, slog.New(slog.DiscardHandler))
		r.ok(err)
	}
	r.Cleanup(func() { _ = n.guest.device.Close() })
	r.ok(n.guest.verify(r.Context(), 0, imageSize))
	r.ok(r.pool.VolumeReady(r.Context(), v))
}

func (g *guest) verify(ctx context.Context, off, n int) error {
	got := make([]byte, n)
	if err := g.device.ReadAt(ctx, got, int64(off)); err != nil {
		return err
	}
	if !bytes.Equal(got, g.want[off:off+n]) {
		return fmt.Errorf("%d bytes at %d are wrong", n, off)
	}
	g.reads.Add(1)
	return nil
}

// work sends requests until stop is closed. None is given up, so the guest always knows what its volume holds.
func (g *guest) work(ctx context.Context, stop <-chan struct{}, lane int, seed uint64) error {
	random := rand.New(rand.NewPCG(seed, uint64(lane)))
	var off, n int
	for {
		select {
		case <-stop:
			return nil
		case <-time.After(time.Duration(random.IntN(100)) * time.Millisecond):
		}
		roll, span := random.IntN(24), laneSize/writtenShare
		if roll >= 12 {
			span = laneSize
		}
		// The highest rolls read the last range again, which a mounter may then serve by itself.
		if roll < 20 || n == 0 {
			n = sector * (1 + random.IntN(160))
			off = lane*laneSize + random.IntN((span-n)/sector)*sector
		}
		part, began := g.want[off:off+n], time.Now()
		var err error
		switch {
		case roll < 6:
			for at := 0; at < n; at += 8 {
				binary.LittleEndian.PutUint64(part[at:], random.Uint64())
			}
			err = g.insist(ctx, func() error { return g.device.WriteAt(ctx, part, int64(off)) })
		case roll < 7:
			clear(part)
			err = g.insist(ctx, func() error { return g.device.Zero(ctx, int64(off), int64(n)) })
		case roll < 8:
			err = g.device.Flush(ctx)
		default:
			err = g.verify(ctx, off, n)
			g.slowest[lane] = max(g.slowest[lane], time.Since(began))
		}
		if err != nil {
			return err
		}
	}
}

// insist repeats a write that a full disk refuses, as QEMU does when its guest is resumed.
func (g *guest) insist(ctx context.Context, write func() error) error {
	for {
		began := time.Now()
		err := write()
		if !errors.Is(err, syscall.ENOSPC) || began.After(*g.fullUntil.Load()) {
			g.writes.Add(1)
			return err
		}
		g.refusals.Add(1)
		wake.Sleep(ctx, 100*time.Millisecond)
	}
}
