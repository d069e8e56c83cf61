package volume

import (
	"context"
	"time"

	"github.com/paceline-io/paceline/agent/internal/boot"
	"github.com/paceline-io/paceline/internal/pool"
)

// manifestPatience bounds the wait of a boot for its manifest. Reads wait far longer.
const manifestPatience = 10 * time.Second

// StartBoot starts a boot of a volume for an instance, unless that is under way. A blank volume has none.
func (s *Set) StartBoot(ctx context.Context, id, instance string) error {
	began := time.Now()
	return s.locks.Do(ctx, id, func() error {
		v, err := s.Get(id)
		e, _ := s.lookup(id)
		if err != nil || e.spec.Image.IsZero() || e.spec.Instance == instance && v.booting() != nil {
			return err
		}
		ctx, cancel := context.WithTimeout(ctx, manifestPatience)
		defer cancel()
		manifest, err := v.openManifest(ctx)
		if err != nil {
			return err
		}
		v.endBoot()
		since, leave := s.rollouts.join(e.spec)
		if e.leaveRollout != nil {
			e.leaveRollout()
		}
		e.spec.Instance, e.figures, e.leaveRollout = instance, nil, leave
		mounter := &mounterOf{manifest: manifest}
		mounter.volume.Store(v)
		v.boot.Store(boot.Start(s.config.Node, e.spec, manifest, mounter, began, since))
		v.resetMap() // so that the boot sees each chunk's first read
		s.set(e)
		return nil
	})
}

// Ready ends a volume's boot and keeps its figures. Only the first call counts.
func (s *Set) Ready(id string) error {
	v, err := s.Get(id)
	if err != nil {
		return err
	}
	started := v.boot.Load()
	if started == nil {
		return nil
	}
	return s.keepBoot(id, v, started, started.End())
}

// keepBoot saves the figures of a boot that has ended, unless the volume has some or has gone on to another.
func (s *Set) keepBoot(id string, v *Volume, started *boot.Boot, figures pool.Boot) error {
	return s.locks.Do(context.Background(), id, func() error {
		e, _ := s.lookup(id)
		if e.volume != v || v.boot.Load() != started || e.figures != nil {
			return nil
		}
		e.figures = &figures
		s.set(e)
		s.mu.Lock()
		s.boots.Add(figures)
		s.mu.Unlock()
		return v.update(context.Background(), func(st *state) error {
			st.Spec, st.Boot = e.spec, e.figures
			return nil
		})
	})
}

// Boots sums up the boots that have ended since the set was opened.
func (s *Set) Boots() pool.BootTotals {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.boots
}

// booting returns the volume's boot while that lasts, and otherwise nil.
func (v *Volume) booting() *boot.Boot {
	if b := v.boot.Load(); b != nil && !b.Over() {
		return b
	}
	return nil
}

// endBoot may be called on nil, which stands for a volume that is not open.
func (v *Volume) endBoot() {
	if v != nil && v.boot.Load() != nil {
		v.boot.Load().End()
	}
}
