package volume

import (
	"context"
	"fmt"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/paceline-io/paceline/agent/internal/mirror"
	"github.com/paceline-io/paceline/agent/internal/overlay"
)

const (
	// mergePatience is how long a write may wait for a merge that has slowed the guest and then stalled.
	mergePatience = 250 * time.Millisecond
	// failedMergePause follows a merge that failed, as for damage or a lack of room. The volume works with its layers meanwhile.
	failedMergePause = 30 * time.Second
)

type failedMerge struct {
	err error
	at  time.Time
}

// mayRetry may be called on nil.
func (f *failedMerge) mayRetry() bool { return f == nil || time.Since(f.at) >= failedMergePause }

func (v *Volume) tryMerge(ctx context.Context) error {
	var failed *failedMerge
	if err := v.merge(ctx); err != nil {
		failed = &failedMerge{fmt.Errorf("merging the layers of volume %q: %w", v.id, err), time.Now()}
	}
	v.failedMerge.Store(failed)
	return nil
}

// mergeable reports whether no commit needs the layers below the top one as they are.
func (st *state) mergeable() bool {
	return st.serves() == nil && len(st.Layers) > 1 && st.Layers[len(st.Layers)-1].Cut.ImageID == ""
}

// merge copies the top layer into the one below, and drops it. Until then it hides all that is copied, so a crash at any
// point changes nothing.
func (v *Volume) merge(ctx context.Context) error {
	var st *state
	// Under saving, a layer without a cut is not about to get one.
	if err := with(ctx, v.saving, 1, func() error { st = v.state.Load(); return nil }); err != nil || !st.mergeable() {
		return err
	}
	height := len(st.Layers)
	top, into := st.layers[height-1], st.layers[height-2]
	if err := v.prepareMerge(ctx, top, into, st.Size); err != nil {
		return err
	}
	m := mirror.Mirror{
		Changes: &mirror.Changes{Patience: mergePatience},
		Source:  func() overlay.Stack { return overlay.Stack{top} },
		Put:     func(ctx context.Context, runs []overlay.Run) error { return v.copyRuns(ctx, into, runs) },
		Flush:   into.Flush,
	}
	defer v.track(m.Changes)()
	if err := m.Converge(ctx, v.Size()); err != nil {
		return err
	}

	merged := false
	err := with(ctx, v.saving, 1, func() error {
		if len(v.state.Load().Layers) != height { // a cut has come first
			return nil
		}
		return v.holdWrites(ctx, func() error {
			err := m.Finish(ctx)
			if err == nil {
				err = into.Flush(ctx)
			}
			if err == nil {
				err = v.edit(func(st *state) error {
					st.Layers, st.layers = st.Layers[:height-1], st.layers[:height-1]
					return nil
				})
			}
			merged = err == nil
			return err
		})
	})
	if merged {
		v.discard(st.Layers[height-1])
	}
	return err
}

// prepareMerge gives back the room of what the top layer has trimmed, and refuses a merge that then does not fit. That
// would take all the room that guests have left, and keep it.
func (v *Volume) prepareMerge(ctx context.Context, top, into *overlay.Overlay, size int64) error {
	var needed int64
	for off := int64(0); off < size && ctx.Err() == nil; {
		n, above, err := top.Content(off, size-off)
		below := overlay.Base
		if err == nil && above != overlay.Base {
			n, below, err = into.Content(off, n)
		}
		if err == nil && above == overlay.Zeros && below == overlay.Data {
			err = into.Zero(ctx, off, n)
		}
		if err != nil {
			return err
		}
		if off += n; above == overlay.Data && below != overlay.Data {
			needed += n
		}
	}
	if v.config.Room != nil && needed > v.config.Room() {
		return fmt.Errorf("%w: that takes %s for a while, and the node has room for %s",
			syscall.ENOSPC, humanize.IBytes(uint64(needed)), humanize.IBytes(uint64(v.config.Room())))
	}
	return ctx.Err()
}

// track has every write noted in changes, until stop is called.
func (v *Volume) track(changes *mirror.Changes) (stop func()) {
	v.changes.Store(changes)
	return func() {
		v.changes.Store(nil)
		changes.Release()
	}
}
