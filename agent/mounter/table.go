package mounter

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/internal/base/keylock"
)

// releaseTimeout is how long an unmount waits for the volume's last user before it answers ErrBusy.
const releaseTimeout = 10 * time.Second

// table holds the mounts that this process serves, and carries out the API's calls.
type table struct {
	Config
	locks keylock.Mutex // by target
	// legacyAdopted says that the legacy mounter has ended, and that its mounts are among the orphans.
	legacyAdopted atomic.Bool

	mu sync.Mutex
	// volumes has an entry for each target from before it is mounted until its volume has no user.
	volumes map[string]*volume
	orphans map[string]bool
}

type volume struct {
	Mount
	// named is the target as the caller spelt it.
	named string
	// session is nil while there is no FUSE mount. Only the call that has the target's turn sets it.
	session atomic.Pointer[session]
}

// newTable returns the table of a mounter that has no predecessor.
func newTable(c Config) (*table, error) {
	if err := removeScaffolds(c.StateDir); err != nil {
		return nil, err
	}
	orphans, err := c.ourTargets()
	if err != nil {
		return nil, err
	}
	volumes, err := c.socketVolumes()
	return &table{Config: c, volumes: volumes, orphans: orphans}, err
}

func inheritedTable(c Config, from *holdings) *table {
	t := &table{Config: c, volumes: map[string]*volume{}, orphans: map[string]bool{}}
	for _, v := range from.volumes {
		t.volumes[v.Target] = v
	}
	for _, target := range from.orphans {
		t.orphans[target] = true
	}
	return t
}

func (t *table) mount(ctx context.Context, m Mount) error {
	named := m.Target
	m, err := t.resolve(m)
	if err != nil {
		return err
	}
	return t.locks.Do(ctx, m.Target, func() error {
		if err := t.compare(m); !errors.Is(err, ErrNotMounted) {
			return err
		}
		if err := t.clear(ctx, m.Target); err != nil {
			return err
		}
		v := &volume{Mount: m, named: named}
		if err := t.claim(v); err != nil {
			return err
		}
		if err := t.build(ctx, v); err != nil {
			return errors.Join(err, t.clear(context.WithoutCancel(ctx), m.Target))
		}
		t.Log.Debug("Mounted", "volume", m.Export, "target", m.Target, "mode", m.Mode)
		return nil
	})
}

func (t *table) check(ctx context.Context, m Mount) error {
	m, err := t.resolve(m)
	if err != nil {
		return err
	}
	return t.locks.Do(ctx, m.Target, func() error { return t.compare(m) })
}

func (t *table) unmount(ctx context.Context, r unmountRequest) error {
	target, err := t.resolveTarget(r.Target, r.Export)
	if err != nil {
		return err
	}
	return t.locks.Do(ctx, target, func() error {
		if v := t.volume(target); v == nil || v.Export == r.Export {
			err := t.clear(ctx, target)
			if errors.Is(err, errOtherMounter) && t.Name != "" {
				err = t.clearLegacyTarget(target)
			}
			if err != nil {
				return err
			}
			t.Log.Debug("Unmounted", "volume", r.Export, "target", target)
		}
		t.mu.Lock()
		defer t.mu.Unlock()
		return t.unclaimed(r.Export)
	})
}

// find describes the mount of an export. It takes no turn, so that a mount which hangs holds up no answer.
func (t *table) find(_ context.Context, r findRequest) (found Mounted, err error) {
	var v *volume
	t.mu.Lock()
	for _, candidate := range t.volumes {
		if candidate.Export == r.Export {
			v = candidate
		}
	}
	t.mu.Unlock()
	if v == nil {
		return found, ErrNotMounted
	}
	if found.Target = v.named; v.Mode == Filesystem {
		err = withoutFUSE(func() (err error) {
			found.Usage, err = usageOf(v.Target)
			return err
		})
	}
	return found, err
}

func (t *table) volume(target string) *volume {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.volumes[target]
}

func (t *table) list() []*volume {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Collect(maps.Values(t.volumes))
}

func (t *table) claim(v *volume) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := t.unclaimed(v.Export); err != nil {
		return err
	}
	t.volumes[v.Target] = v
	return nil
}

// unclaimed returns an error if any target has the export. The caller holds t.mu.
func (t *table) unclaimed(export string) error {
	for target, v := range t.volumes {
		if v.Export == export {
			return fmt.Errorf("%w: volume %s is mounted at %s", ErrConflict, export, target)
		}
	}
	return nil
}

// compare returns nil if m is what this process serves at m's target.
func (t *table) compare(m Mount) error {
	v := t.volume(m.Target)
	if v == nil {
		return ErrNotMounted
	}
	if s := v.session.Load(); s != nil && s.ended() {
		return ErrNotMounted
	}
	switch mounts, err := t.scaffoldOf(m.Target).mountsOn(m.Target); {
	case err != nil:
		return err
	case len(mounts) == 0:
		return ErrNotMounted
	case v.Mount != m:
		return fmt.Errorf("%w: %s has volume %s in mode %s, read-only %t", ErrConflict, v.Target, v.Export, v.Mode, v.ReadOnly)
	}
	return nil
}

// build makes the chain from the export to the target. What it leaves when it fails, clear removes.
func (t *table) build(ctx context.Context, v *volume) (err error) {
	if v.Mode == Socket {
		return t.scaffoldOf(v.Target).bindSocket(filepath.Dir(t.Socket), v.Mount)
	}
	log := t.Log.With("volume", v.Export)
	device, err := nbd.Dial(ctx, v.Socket, v.Export, log)
	if err != nil {
		return fmt.Errorf("opening volume %s: %w", v.Export, err)
	}
	defer func() {
		if v.session.Load() == nil {
			device.Close()
		}
	}()
	serve := func(path string, m Mount) error {
		s, err := serveFolder(path, t.fuseType(), m, device, log)
		v.session.Store(s)
		return err
	}
	if v.Mode == Block {
		err = os.WriteFile(v.Target, nil, 0o600)
	} else {
		err = os.Mkdir(v.Target, 0o750)
	}
	if err != nil {
		return err
	}
	if v.Mode == File {
		return serve(v.Target, v.Mount)
	}

	scaffold := t.scaffoldOf(v.Target)
	finish := func() error { return scaffold.bindDevice(v.Target, v.ReadOnly) }
	if v.Mode == Filesystem {
		found, err := probe(ctx, device)
		if err != nil {
			return err
		}
		finish = func() error { return scaffold.mount(found, v.Target, v.ReadOnly) }
	}
	if err := scaffold.raise(); err != nil {
		return err
	}
	// The file is writable under a read-only mount too, so that a journal can be replayed into the volume.
	if err := serve(scaffold.folder(), Mount{Socket: v.Socket, Export: v.Export}); err != nil {
		return err
	}
	if err := finish(); err != nil {
		return err
	}
	return scaffold.remove()
}

// clear removes whatever any mounter made for the target, and waits until its volume has no user.
func (t *table) clear(ctx context.Context, target string) error {
	scaffold := t.scaffoldOf(target)
	if err := errors.Join(scaffold.clearTarget(target), scaffold.remove()); err != nil {
		return err
	}
	if v := t.volume(target); v != nil && v.session.Load() != nil {
		ctx, cancel := context.WithTimeout(ctx, releaseTimeout)
		defer cancel()
		select {
		case <-v.session.Load().released:
		case <-ctx.Done():
			return fmt.Errorf("%w: a process or a bind mount still holds what was at %s", ErrBusy, target)
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.volumes, target)
	return nil
}

// sync writes what the kernel has cached for each mount to its volume.
func (t *table) sync(ctx context.Context) error {
	volumes := slices.DeleteFunc(t.list(), func(v *volume) bool { return v.Mode == Socket })
	if len(volumes) == 0 {
		return nil
	}
	t.Log.Warn("Stopping with mounts in place: their pods will get I/O errors", "mounts", len(volumes))

	var group errgroup.Group
	for _, v := range volumes {
		group.Go(func() error { return withoutFUSE(func() error { return syncMount(v.Mount) }) })
	}
	synced := make(chan error, 1)
	go func() { synced <- group.Wait() }()
	select {
	case err := <-synced:
		return err
	case <-ctx.Done():
		return fmt.Errorf("syncing mounts: %w", ctx.Err())
	}
}
