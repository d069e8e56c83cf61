package volume

import (
	"context"
	"crypto/rand"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/paceline-io/paceline/agent/internal/boot"
	"github.com/paceline-io/paceline/agent/internal/overlay"
	"github.com/paceline-io/paceline/internal/base/keylock"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/disk"
)

// Config is what a node's volumes share.
type Config struct {
	FS       disk.FS
	Dir      string
	Overlays *overlay.Store
	// Admit may refuse the room for a write.
	Admit func(bytes int64) error
	// Room returns how much volumes may still write. If it is nil, Admit alone decides.
	Room func() int64
	Node boot.Node
	Log  *slog.Logger
}

// Set holds a node's volumes. It is safe for concurrent use, and operations on one volume take turns.
type Set struct {
	config   Config
	rollouts rollouts
	locks    keylock.Mutex

	mu      sync.Mutex
	entries map[string]entry
	boots   pool.BootTotals
}

// entry is a volume, or the reason why it could not be opened.
type entry struct {
	volume       *Volume
	err          error
	spec         pool.VolumeSpec
	leaveRollout func() // nil after a restart
	figures      *pool.Boot
}

// Get returns a volume. The error wraps fs.ErrNotExist if there is none of that ID.
func (s *Set) Get(id string) (*Volume, error) {
	e, ok := s.lookup(id)
	if !ok {
		return nil, fmt.Errorf("volume %q: %w", id, fs.ErrNotExist)
	}
	return e.volume, e.err
}

// List describes the volumes in the order of their IDs.
func (s *Set) List() []pool.Volume {
	s.mu.Lock()
	entries := maps.Clone(s.entries)
	s.mu.Unlock()
	var list []pool.Volume
	for _, id := range slices.Sorted(maps.Keys(entries)) {
		e := entries[id]
		v := pool.Volume{Spec: e.spec, Boot: e.figures}
		if e.err != nil {
			v.Error = e.err.Error()
		} else {
			e.volume.describe(&v)
		}
		list = append(list, v)
	}
	return list
}

func (v *Volume) describe(into *pool.Volume) {
	st := v.state.Load()
	into.Size, into.Published, into.Moving, into.Damage = st.Size, st.Published, v.moving(st), v.damage()
	if st.Unconfirmed {
		into.HandedTo = st.Home
	} else {
		into.Home = st.Home
	}
	if st.failure != nil {
		into.Error = st.failure.Error()
	}
}

// Create makes a volume, and starts its boot unless it is blank or a claim's. If the volume exists with the same spec,
// nothing happens; with another, the error wraps fs.ErrExist.
func (s *Set) Create(ctx context.Context, spec pool.VolumeSpec) error {
	began := time.Now()
	if err := spec.Validate(); err != nil {
		return err
	}
	return s.locks.Do(ctx, spec.ID, func() error {
		if e, ok := s.lookup(spec.ID); ok {
			if e.err == nil && e.spec != spec {
				return fmt.Errorf("volume %q, with other settings: %w", spec.ID, fs.ErrExist)
			}
			return e.err
		}
		since, leave := s.rollouts.join(spec)
		v, err := s.start(ctx, spec, began, since)
		if err != nil {
			leave()
			return err
		}
		s.set(entry{volume: v, spec: spec, leaveRollout: leave})
		return nil
	})
}

func (s *Set) start(ctx context.Context, spec pool.VolumeSpec, began, since time.Time) (*Volume, error) {
	manifest, err := s.config.openManifest(ctx, spec.Image)
	if err != nil {
		return nil, fmt.Errorf("opening image %s: %w", spec.Image, err)
	}
	if spec.Size != 0 && spec.Size < manifest.Size() {
		return nil, fmt.Errorf("a volume of %d bytes cannot hold an image of %d", spec.Size, manifest.Size())
	}
	var started *boot.Boot
	mounter := &mounterOf{manifest: manifest}
	if spec.Claim == "" && !spec.Image.IsZero() { // a known profile is on its way while the volume's files are made
		started = boot.Start(s.config.Node, spec, manifest, mounter, began, since)
	}
	v, err := s.make(description{Spec: spec, Size: max(spec.Size, manifest.Size()), Layers: firstLayer(), location: location{Identity: rand.Text()}})
	mounter.volume.Store(v)
	if err != nil {
		if started != nil {
			started.End()
		}
		return nil, fmt.Errorf("creating volume %q: %w", spec.ID, err)
	}
	v.manifest.Store(manifest)
	v.boot.Store(started)
	return v, nil
}

// Delete removes a volume and all that it wrote on this node, once no commit reads it. Deleting one that does not exist is
// no error.
func (s *Set) Delete(ctx context.Context, id string) error {
	return s.locks.Do(ctx, id, func() error {
		switch e, ok := s.lookup(id); {
		case !ok:
			return nil
		case e.volume == nil:
			return s.delete(e)
		default:
			return with(ctx, e.volume.commits, all, func() error { return s.delete(e) })
		}
	})
}

// delete needs the volume's lock.
func (s *Set) delete(e entry) error {
	if e.leaveRollout != nil {
		e.leaveRollout()
	}
	if err := s.remove(e.spec.ID, e.volume); err != nil {
		err = fmt.Errorf("deleting volume %q: %w", e.spec.ID, err)
		s.set(entry{spec: e.spec, err: err})
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.entries, e.spec.ID)
	return nil
}

// Close ends every boot and chunk map, and closes the overlays.
func (s *Set) Close() error {
	var boots sync.WaitGroup
	s.mu.Lock()
	for _, e := range s.entries {
		boots.Go(e.volume.close)
	}
	s.mu.Unlock()
	boots.Wait()
	return s.config.Overlays.Close()
}

// open returns the volumes that are open.
func (s *Set) open() (volumes []*Volume) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, e := range s.entries {
		if e.volume != nil {
			volumes = append(volumes, e.volume)
		}
	}
	return volumes
}

func (s *Set) lookup(id string) (entry, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	e, ok := s.entries[id]
	return e, ok
}

func (s *Set) set(e entry) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.entries[e.spec.ID] = e
}
