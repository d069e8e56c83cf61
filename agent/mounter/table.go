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
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/internal/turns"
)

// releaseTimeout is how long an unmount waits for the volume's last user before it answers ErrBusy.
const releaseTimeout = 10 * time.Second

// table holds the mounts that this process serves, and carries out the API's calls.
type table struct {
	Config
	turns turns.Turns // by target

	mu sync.Mutex
	// volumes has an entry for each target from before it is mounted until its volume has no user.
	volumes map[string]*volume
	orphans map[string]bool
}

type volume struct {
	Mount
	// named is the target as the caller spelt it.
	named string
	// released is closed when the kernel has let go of the FUSE mount, in every mount namespace. It is nil while
	// there is none. Only the call that has the target's turn touches it.
	released <-chan struct{}
}

func newTable(c Config) (*table, error) {
	orphans, err := c.ourTargets()
	if err != nil {
		return nil, err
	}
	volumes, err := c.socketVolumes()
	return &table{Config: c, volumes: volumes, orphans: orphans}, err
}

func (t *table) mount(ctx context.Context, m Mount) error {
	named := m.Target
	m, err := t.resolve(m)
	if err != nil {
		return err
	}
	return t.turns.Take(ctx, m.Target, func() error {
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
	return t.turns.Take(ctx, m.Target, func() error { return t.compare(m) })
}

func (t *table) unmount(ctx context.Context, r unmountRequest) error {
	target, err := t.resolveTarget(r.Target, r.Export)
	if err != nil {
		return err
	}
	return t.turns.Take(ctx, target, func() error {
		if v := t.volume(target); v == nil || v.Export == r.Export {
			if err := t.clear(ctx, target); err != nil {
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
	select {
	case <-v.released:
		return ErrNotMounted
	default:
	}
	switch mounts, err := scaffoldOf(t.StateDir, m.Target).mountsOn(m.Target); {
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
		return scaffoldOf(t.StateDir, v.Target).bindSocket(filepath.Dir(t.Socket), v.Mount)
	}
	log := t.Log.With("volume", v.Export)
	device, err := nbd.Dial(ctx, v.Socket, v.Export, log)
	if err != nil {
		return fmt.Errorf("opening volume %s: %w", v.Export, err)
	}
	defer func() {
		if v.released == nil {
			device.Close()
		}
	}()
	if v.Mode == Block {
		err = os.WriteFile(v.Target, nil, 0o600)
	} else {
		err = os.Mkdir(v.Target, 0o750)
	}
	if err != nil {
		return err
	}
	if v.Mode == File {
		v.released, err = serveFolder(v.Target, v.Mount, device, log)
		return err
	}

	scaffold := scaffoldOf(t.StateDir, v.Target)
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
	if v.released, err = serveFolder(scaffold.folder(), Mount{Socket: v.Socket, Export: v.Export}, device, log); err != nil {
		return err
	}
	if err := finish(); err != nil {
		return err
	}
	return scaffold.remove()
}

// clear removes whatever any mounter made for the target, and waits until its volume has no user.
func (t *table) clear(ctx context.Context, target string) error {
	scaffold := scaffoldOf(t.StateDir, target)
	if err := errors.Join(scaffold.clearTarget(target), scaffold.remove()); err != nil {
		return err
	}
	if v := t.volume(target); v != nil && v.released != nil {
		ctx, cancel := context.WithTimeout(ctx, releaseTimeout)
		defer cancel()
		select {
		case <-v.released:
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
	t.mu.Lock()
	volumes := slices.Collect(maps.Values(t.volumes))
	t.mu.Unlock()
	volumes = slices.DeleteFunc(volumes, func(v *volume) bool { return v.Mode == Socket })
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
