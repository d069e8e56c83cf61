package volume

import (
	"context"

	"github.com/paceline-io/paceline/agent/internal/overlay"
)

// WriteAt returns once p is in the write cache, where it survives the agent. Whole sectors never wait for the image.
// A write over the volume's own data needs no room, so it is never refused for that.
func (v *Volume) WriteAt(ctx context.Context, p []byte, off int64) error {
	return v.write(ctx, overlay.Run{Range: overlay.Range{Offset: off, Length: int64(len(p))}, Data: p})
}

// Zero makes n bytes read as zeros, and gives their space in the overlay back. So it is never refused for room.
func (v *Volume) Zero(ctx context.Context, off, n int64) error {
	return v.write(ctx, overlay.Run{Range: overlay.Range{Offset: off, Length: n}})
}

// Flush returns once every write acknowledged before it would survive a loss of power.
func (v *Volume) Flush(ctx context.Context) error {
	return v.route(func() error { return v.flush(ctx) }, func() error { return v.forwardFlush(ctx) })
}

func (v *Volume) flush(ctx context.Context) error {
	return v.onLayers(func(layers overlay.Stack) error { return layers.Flush(ctx) })
}

func (v *Volume) write(ctx context.Context, r overlay.Run) error {
	if err := v.check(r.Offset, r.Length); err != nil || r.Length == 0 {
		return err
	}
	return v.route(func() error { return v.change(ctx, r, nil) }, func() error { return v.forwardWrite(ctx, r) })
}

// change makes a write at the volume's home, for the node's own guests or for a session of another node's. It splits the
// range into whole sectors and up to two parts of a sector.
func (v *Volume) change(ctx context.Context, r overlay.Run, from *session) error {
	if err := v.admit(ctx, r); err != nil {
		return err
	}
	defer v.unshare(r.Offset, r.Length)
	for off, end := r.Offset, r.Offset+r.Length; off < end; {
		var err error
		next := floor(end)
		if off == floor(off) && off < next {
			err = with(ctx, v.writers, 1, func() error { return v.store(ctx, part(r, off, next), from) })
		} else {
			next = min(end, floor(off)+sectorSize)
			err = v.patch(ctx, part(r, off, next), from)
		}
		if err != nil {
			return err
		}
		off = next
	}
	return nil
}

func part(r overlay.Run, start, end int64) overlay.Run {
	if r.Data != nil {
		r.Data = r.Data[start-r.Offset : end-r.Offset]
	}
	r.Offset, r.Length = start, end-start
	return r
}

// admit refuses a write for which there is no room, and delays one that would outrun a merge or a move.
func (v *Volume) admit(ctx context.Context, r overlay.Run) error {
	if changes := v.changes.Load(); changes != nil {
		changes.Admit(ctx)
	}
	return v.onLayers(func(layers overlay.Stack) error { return v.admitRun(layers.Top(), r) })
}

func (v *Volume) admitRun(into *overlay.Overlay, r overlay.Run) error {
	if len(r.Data) == 0 {
		return nil
	}
	start := floor(r.Offset)
	if err := v.config.Admit(r.Length); err != nil && !into.IsAll(overlay.Data, start, ceil(r.Offset+r.Length)-start) {
		return err
	}
	return nil
}

// copyRuns stores a batch of a merge or a move, which needs room as a guest's writes do.
func (v *Volume) copyRuns(ctx context.Context, into *overlay.Overlay, runs []overlay.Run) error {
	for _, r := range runs {
		if err := v.admitRun(into, r); err != nil {
			return err
		}
	}
	return into.Apply(ctx, runs)
}

// patch changes part of one sector. No other write may come between reading the sector and writing it back.
func (v *Volume) patch(ctx context.Context, r overlay.Run, from *session) error {
	sector := overlay.Run{Range: overlay.Range{Offset: floor(r.Offset), Length: sectorSize}, Data: make([]byte, sectorSize)}
	read := func(layers overlay.Stack) error {
		return layers.Read(sector.Data, sector.Offset, func(p []byte, off int64) error { return v.readImage(ctx, p, off) })
	}
	// Reading once beforehand keeps the other writers from waiting for a fetch.
	if err := v.onLayers(read); err != nil {
		return err
	}
	return with(ctx, v.writers, all, func() error {
		if err := v.onLayers(read); err != nil {
			return err
		}
		changed := sector.Data[r.Offset-sector.Offset:][:r.Length]
		clear(changed)
		copy(changed, r.Data)
		return v.store(ctx, sector, from)
	})
}

// store writes whole sectors to the top layer. It needs writers, without all of which neither that layer, nor the home,
// nor a session changes.
func (v *Volume) store(ctx context.Context, r overlay.Run, from *session) error {
	st := v.state.Load()
	if err := st.serves(); err != nil {
		return err
	}
	if from != nil && !v.sessions.has(*from) {
		return errSessionEnded
	}
	err := st.layers.Top().Apply(ctx, []overlay.Run{r})
	if changes := v.changes.Load(); changes != nil {
		changes.Add(r.Range, int64(len(r.Data)))
	}
	return err
}
