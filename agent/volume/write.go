package volume

import (
	"context"
	"math"

	"github.com/paceline-io/paceline/agent/internal/overlay"
)

// allWriters is the weight of Volume.writers. A write of whole sectors takes one unit of it, and whatever needs the
// volume to stand still takes all.
const allWriters = math.MaxInt32

// WriteAt returns once p is in the write cache, where it survives the agent. Whole sectors never wait for the image.
// A write over the volume's own data needs no room, so it is never refused for that.
func (v *Volume) WriteAt(ctx context.Context, p []byte, off int64) error {
	if err := v.admit(int64(len(p))); err != nil && !v.overlay.IsAll(overlay.Data, floor(off), ceil(off+int64(len(p)))-floor(off)) {
		return err
	}
	return v.change(ctx, off, int64(len(p)),
		func(start, end int64) error { return v.overlay.Write(ctx, p[start-off:end-off], start) },
		func(part []byte, start int64) { copy(part, p[start-off:]) })
}

// Zero makes n bytes read as zeros, and gives their space in the overlay back. So it is never refused for room.
func (v *Volume) Zero(ctx context.Context, off, n int64) error {
	return v.change(ctx, off, n,
		func(start, end int64) error { return v.overlay.Zero(ctx, start, end-start) },
		func(part []byte, _ int64) { clear(part) })
}

// Flush returns once every write acknowledged before it would survive a loss of power.
func (v *Volume) Flush(ctx context.Context) error { return v.overlay.Flush(ctx) }

// change splits a range into whole sectors, which go to whole, and up to two parts of a sector, which go to edit.
func (v *Volume) change(ctx context.Context, off, n int64, whole func(start, end int64) error, edit func(part []byte, start int64)) error {
	if err := v.check(off, n); err != nil {
		return err
	}
	defer v.unshare(off, n)
	for end := off + n; off < end; {
		var err error
		next := floor(end)
		if off == floor(off) && off < next {
			err = v.asWriter(ctx, 1, func() error { return whole(off, next) })
		} else {
			next = min(end, floor(off)+sectorSize)
			err = v.patch(ctx, off, next, edit)
		}
		if err != nil {
			return err
		}
		off = next
	}
	return nil
}

// patch changes part of one sector. No other write may come between reading the sector and writing it back.
func (v *Volume) patch(ctx context.Context, start, end int64, edit func(part []byte, start int64)) error {
	sector, at := make([]byte, sectorSize), floor(start)
	// Reading once beforehand keeps the other writers from waiting for a fetch.
	if err := v.ReadAt(ctx, sector, at); err != nil {
		return err
	}
	return v.asWriter(ctx, allWriters, func() error {
		if err := v.ReadAt(ctx, sector, at); err != nil {
			return err
		}
		edit(sector[start-at:end-at], start)
		return v.overlay.Write(ctx, sector, at)
	})
}

func (v *Volume) asWriter(ctx context.Context, weight int64, write func() error) error {
	if err := v.writers.Acquire(ctx, weight); err != nil {
		return err
	}
	defer v.writers.Release(weight)
	return write()
}
