package volume

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/paceline-io/paceline/agent/internal/overlay"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/rpc/wire"
)

// movePoll is how often a caller that waits for a move looks at it.
const movePoll = 10 * time.Millisecond

var errNoCopy = errors.New("the node is not receiving that copy of the volume, as after a restart of its agent")

// incoming is the copy that a node is being sent. The description lists it only once it is sealed, so a restart discards
// it, and with it any write that a loss of power took.
type incoming struct {
	epoch   uint64
	layer   layer
	overlay *overlay.Overlay
}

// Move returns once this node is a volume's home. It fails with the first attempt, or if the volume cannot move now.
func (s *Set) Move(ctx context.Context, id string) error {
	var done func()
	v, err := s.adopt(ctx, id, func(v *Volume) error { done = v.move.wait(); return nil })
	if err != nil {
		return err
	}
	defer done()
	v.wakeUp()
	for {
		obstacle := v.move.heldUpBy()
		switch st := v.state.Load(); {
		case st.Home == "" || st.failure != nil:
			return st.failure
		case obstacle != nil:
			return fmt.Errorf("volume %q has not come from node %s: %w", id, st.Home, obstacle)
		case v.life.Err() != nil:
			return fmt.Errorf("volume %q was closed or deleted before it had moved", id)
		case !wake.Sleep(ctx, movePoll):
			return ctx.Err()
		}
	}
}

// wanted reports whether the volume should move to this node.
func (v *Volume) wanted(st *state) bool { return st.Published || v.move.awaited() }

// pull asks the home for the volume, which is also how this node learns how far the move is.
func (v *Volume) pull(ctx context.Context) error {
	if v.move.resting() {
		return errWaiting
	}
	asked := v.state.Load()
	var progress *wire.MoveProgress
	err := v.call(ctx, asked.Home, func(ctx context.Context, home wire.VolumesClient) (err error) {
		progress, err = home.RequestMove(ctx, v.location(asked))
		return err
	})
	if err != nil {
		err = v.findHome(ctx)
	} else {
		err = v.move.obstacleIn(progress)
	}
	if v.state.Load().Home != asked.Home {
		v.move.setObstacle(nil)
		return nil
	}
	v.move.setObstacle(err)
	return errWaiting
}

// awaitOutcome asks what has become of the attempt that a copy is of, when the node no longer wants the volume.
func (v *Volume) awaitOutcome(ctx context.Context) error {
	_ = v.findHome(ctx) // which drops the copy, or serves it, once it can
	return errWaiting
}

func (v *Volume) beginCopy(ctx context.Context, from *wire.Location, written int64) error {
	if err := v.learn(ctx, from); err != nil {
		return err
	}
	if v.config.Room != nil && written > v.config.Room() {
		return fmt.Errorf("%w: the volume has %s of data, and node %s has room for %s",
			syscall.ENOSPC, humanize.IBytes(uint64(written)), v.self(), humanize.IBytes(uint64(v.config.Room())))
	}
	return with(ctx, v.saving, 1, func() error {
		switch st := v.state.Load(); {
		case v.life.Err() != nil || !v.wanted(st):
			return fmt.Errorf("node %s no longer wants the volume", v.self())
		case st.Home == "" || st.Epoch != from.GetEpoch() || len(st.Layers) > 0 || v.incoming.Load() != nil:
			return fmt.Errorf("the attempt of epoch %d is over", from.GetEpoch())
		}
		l, o, err := v.newLayer(from.GetSize())
		if err == nil {
			v.incoming.Store(&incoming{from.GetEpoch() + 1, l, o})
		}
		return err
	})
}

// copyOf returns the copy for an epoch, with at least the given size.
func (v *Volume) copyOf(ctx context.Context, epoch uint64, size int64) (*incoming, error) {
	switch in := v.incoming.Load(); {
	case in == nil || in.epoch != epoch:
		return nil, errNoCopy
	case !v.wanted(v.state.Load()):
		return nil, fmt.Errorf("node %s no longer wants the volume", v.self())
	default:
		return in, in.overlay.Grow(ctx, size)
	}
}

// putCopy flushes the copy if it has no runs to add.
func (v *Volume) putCopy(ctx context.Context, epoch uint64, size int64, runs []overlay.Run) error {
	in, err := v.copyOf(ctx, epoch, size)
	if err != nil {
		return err
	} else if len(runs) == 0 {
		return in.overlay.Flush(ctx)
	}
	return v.copyRuns(ctx, in.overlay, runs)
}

func (v *Volume) sealCopy(ctx context.Context, epoch uint64, size int64, users []string) error {
	return with(ctx, v.saving, 1, func() error {
		size = max(size, v.Size())
		in, err := v.copyOf(ctx, epoch, size)
		if err == nil {
			err = in.overlay.Flush(ctx)
		}
		if err == nil {
			err = v.edit(func(st *state) error {
				st.Sealed, st.Size, st.Users, st.Layers, st.layers = epoch, size, users, []layer{in.layer}, overlay.Stack{in.overlay}
				return nil
			})
		}
		if err == nil {
			v.incoming.Store(nil)
		}
		return err
	})
}

// learn takes in what another node knows of the volume. News of a later epoch settles all that this node waits for: the
// fate of its copy, and whether the next home has taken over from it.
func (v *Volume) learn(ctx context.Context, news *wire.Location) error {
	if st := v.state.Load(); st.Home == "" || news.GetVolume().GetIdentity() != st.Identity || news.GetEpoch() <= st.Epoch && news.GetSize() <= st.Size {
		return nil
	}
	var lacking error
	err := v.dropLayers(ctx, func(st *state) (drop bool) {
		if st.Home == "" {
			return false
		}
		switch {
		case news.GetEpoch() <= st.Epoch:
		case news.GetHome() != v.self():
			drop = st.Unconfirmed || st.Sealed != 0 && st.Sealed <= news.GetEpoch()
			if st.Home, st.Epoch, st.Unconfirmed = news.GetHome(), news.GetEpoch(), false; drop {
				st.Sealed, st.Users = 0, nil
			}
		case st.Sealed == news.GetEpoch():
			st.Home, st.Epoch, st.Sealed = "", news.GetEpoch(), 0
		default:
			lacking = fmt.Errorf("volume %q was handed to node %s, which no longer has it", v.id, v.self())
		}
		if st.Home != "" && st.Sealed == 0 { // a copy has the size that it was sealed with
			st.Size = max(st.Size, news.GetSize())
		}
		return drop
	})
	if err != nil || lacking != nil {
		return errors.Join(err, lacking)
	}
	defer v.wakeUp()
	return with(ctx, v.saving, 1, func() error {
		if in := v.incoming.Load(); in != nil && in.epoch <= v.state.Load().Epoch && v.life.Err() == nil {
			v.incoming.Store(nil)
			v.discard(in.layer)
		}
		return nil
	})
}
