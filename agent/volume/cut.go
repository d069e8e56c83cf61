package volume

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/paceline-io/paceline/agent/internal/overlay"
	"github.com/paceline-io/paceline/internal/pool"
)

// A commit stores a volume as it was at one moment, while its guest goes on:
//
//  1. The cut puts an empty layer on top. Writes wait only for those that are under way.
//  2. The layers below, which no longer change, are stored in the pool (commit.go).
//  3. The cut is released, and the top layer is merged into the one below (merge.go).

const (
	// maxLayers bounds the cuts that a volume has at once.
	maxLayers = 8
	// cutLifetime is how long a cut waits for a commit that may never come.
	cutLifetime = 24 * time.Hour
)

type cut struct {
	pool.Cut
	ImageID string `json:"imageID"`
	// Kept says that the cut outlasts the agent's process, since somebody has been told its moment.
	Kept bool `json:"kept,omitempty"`
}

// findCut returns the layer that has an image's cut, or -1.
func (d *description) findCut(imageID string) int {
	return slices.IndexFunc(d.Layers, func(l layer) bool { return l.Cut.ImageID == imageID })
}

func (d *description) hasCut() bool {
	return slices.ContainsFunc(d.Layers, func(l layer) bool { return l.Cut.ImageID != "" })
}

// Cut durably fixes the moment at which an image takes a volume's content, unless an earlier call has.
func (s *Set) Cut(ctx context.Context, id, imageID string) (pool.Cut, error) {
	v, err := s.Get(id)
	if err != nil {
		return pool.Cut{}, err
	}
	if err := pool.CheckName("an image", imageID); err != nil {
		return pool.Cut{}, err
	}
	return v.cut(ctx, cut{ImageID: imageID, Kept: true})
}

func (v *Volume) cut(ctx context.Context, c cut) (pool.Cut, error) {
	defer v.wakeUp() // a layer that has got no cut is merged
	err := with(ctx, v.saving, 1, func() error {
		st := v.state.Load()
		if err := v.mustBeHome(st); err != nil {
			return err
		}
		if at := st.findCut(c.ImageID); at >= 0 {
			c = st.Layers[at].Cut
			return nil
		}
		if len(st.Layers) >= maxLayers {
			return fmt.Errorf("volume %q still has the layers of %d earlier commits", v.id, len(st.Layers)-1)
		}
		// A write that was lost must not get under a new layer, where the guest could not make it again.
		err := st.layers.Flush(ctx)
		if err != nil {
			return err
		}
		if c.At, err = v.addLayer(ctx); err != nil {
			return err
		}
		if err := st.layers.Flush(ctx); err != nil {
			return err
		}
		c.Size = st.Size
		return v.edit(func(st *state) error {
			st.Layers[len(st.Layers)-1].Cut = c
			return nil
		})
	})
	return c.Cut, err
}

// addLayer returns when the guest's writes began to go to a new layer. It needs saving.
func (v *Volume) addLayer(ctx context.Context) (at time.Time, _ error) {
	l, o, err := v.newLayer(v.Size())
	if err != nil {
		return at, err
	}
	// An empty layer changes nothing, so the description can have it before the guest does.
	next, err := v.save(func(st *state) error {
		st.Layers, st.layers = append(st.Layers, l), append(st.layers, o)
		return nil
	})
	if err != nil {
		v.discard(l)
		return at, err
	}
	err = v.holdWrites(context.WithoutCancel(ctx), func() error {
		v.state.Store(next)
		at = time.Now().UTC()
		return nil
	})
	return at, err
}

// below returns the layers that an image's cut has fixed.
func (v *Volume) below(imageID string) (overlay.Stack, cut, error) {
	st := v.state.Load()
	at := st.findCut(imageID)
	if st.failure != nil {
		return nil, cut{}, st.failure
	} else if at < 0 { // and a volume that has a cut does not move
		return nil, cut{}, fmt.Errorf("volume %q: %w", v.id, pool.ErrNoCut)
	}
	return st.layers[:at], st.Layers[at].Cut, nil
}

// releaseCuts lets the layers of some cuts be merged.
func (v *Volume) releaseCuts(ctx context.Context, release func(cut) bool) error {
	due := func(l layer) bool { return l.Cut.ImageID != "" && release(l.Cut) }
	if !slices.ContainsFunc(v.state.Load().Layers, due) {
		return nil
	}
	defer v.wakeUp()
	return v.update(ctx, func(st *state) error {
		for i, l := range st.Layers {
			if due(l) {
				st.Layers[i].Cut = cut{}
			}
		}
		return nil
	})
}

// mustBeHome words for the caller why the node cannot do what only a volume's home can.
func (v *Volume) mustBeHome(st *state) error {
	err := st.serves()
	if st.failure == nil && err != nil {
		return fmt.Errorf("volume %q is on node %s, and %w", v.id, st.Home, err)
	}
	return err
}
