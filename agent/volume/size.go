package volume

import (
	"context"
	"fmt"
	"syscall"

	"github.com/paceline-io/paceline/agent/internal/overlay"
	"github.com/paceline-io/paceline/internal/rpc/wire"
)

// Resize grows a volume durably, also while it is in use. A size that is not larger changes nothing.
func (s *Set) Resize(ctx context.Context, id string, size int64) error {
	v, err := s.Get(id)
	if err != nil {
		return err
	}
	if size < 0 || size%sectorSize != 0 {
		return fmt.Errorf("a volume's size must be a multiple of %d, and is %d: %w", sectorSize, size, syscall.EINVAL)
	}
	return v.route(func() error { return v.grow(ctx, size) }, func() error {
		return v.forward(ctx, func(ctx context.Context, home wire.VolumesClient, session *wire.Session) error {
			location, err := home.Grow(ctx, &wire.GrowRequest{Volume: session.GetVolume(), Size: size})
			if err != nil {
				return err
			}
			if err := v.learn(ctx, location); err != nil || v.Size() >= size {
				return err
			}
			return errWaiting // for the outcome of a move
		})
	})
}

// grow leaves layers that are larger than the volume if it is interrupted, which does no harm.
func (v *Volume) grow(ctx context.Context, size int64) error {
	return v.update(ctx, func(st *state) error {
		if err := st.serves(); err != nil {
			return err
		}
		for _, layer := range st.layers {
			if err := layer.Grow(ctx, size); err != nil {
				return err
			}
		}
		st.Size = max(st.Size, size)
		return nil
	})
}

// Written returns how many of the volume's bytes hold data of its own. Trimmed ones do not. Only its home knows.
func (v *Volume) Written(ctx context.Context) (total int64, err error) {
	if err := v.mustBeHome(v.state.Load()); err != nil {
		return 0, err
	}
	size := v.Size()
	err = v.onLayers(func(layers overlay.Stack) error {
		total = 0
		for off := int64(0); off < size && ctx.Err() == nil; {
			n, content, err := layers.Content(off, size-off)
			if err != nil {
				return err
			}
			if off += n; content == overlay.Data {
				total += n
			}
		}
		return ctx.Err()
	})
	return total, err
}
