package mounter

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/paceline-io/paceline/internal/base/keylock"
)

const (
	// releaseTimeout is how long an unmount waits for the volume's last user before it answers ErrBusy.
	releaseTimeout = 10 * time.Second
	// shortReleaseTimeout takes its place where the volume may well go on being used.
	shortReleaseTimeout = time.Second
)

// table holds the mounts that this process serves, and carries out the API's calls.
type table struct {
	Config
	// A call takes its target's turn first. With that, it may take the turn of one export at a time.
	targetLocks, exportLocks keylock.Mutex
	// legacyAdopted says that the legacy mounter has ended, and that its mounts are among the orphans.
	legacyAdopted atomic.Bool

	mu      sync.Mutex
	volumes map[string]*volume // by export; read it through present
	orphans map[string]bool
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
		t.volumes[v.first.Export] = v
	}
	for _, target := range from.orphans {
		t.orphans[target] = true
	}
	return t
}

func (t *table) mount(ctx context.Context, m Mount) error { return t.place(ctx, m, false) }
func (t *table) share(ctx context.Context, m Mount) error { return t.place(ctx, m, true) }

// place mounts an export at a target. Unless shared is set, that must be its only one.
func (t *table) place(ctx context.Context, m Mount, shared bool) error {
	resolved, err := t.resolve(m)
	if err != nil {
		return err
	}
	at := target{Mount: resolved, named: m.Target}
	return t.targetLocks.Do(ctx, at.Target, func() error {
		if err := t.compare(at.Mount); !errors.Is(err, ErrNotMounted) {
			return err
		}
		if err := t.vacate(ctx, at.Target, at.Export); err != nil {
			return err
		}
		if !shared {
			if err := t.awaitRelease(ctx, at.Target, at.Export, releaseTimeout); err != nil {
				return err
			}
		}
		return t.exportLocks.Do(ctx, at.Export, func() error { return t.add(ctx, at, shared) })
	})
}

// add makes a mount on a vacant target, or leaves nothing there. The caller has both turns.
func (t *table) add(ctx context.Context, at target, shared bool) error {
	v, exists, err := t.claim(at, shared)
	if err != nil {
		return err
	}
	if exists {
		err = t.join(ctx, v, at)
	} else {
		err = t.build(ctx, v, at, shared)
	}
	if err == nil {
		t.Log.Debug("Mounted", "volume", at.Export, "target", at.Target, "mode", at.Mode)
		return nil
	}
	if left := t.remove(at.Target, at.Export); left != nil {
		return errors.Join(err, left)
	}
	if !exists {
		return errors.Join(err, t.awaitRelease(context.WithoutCancel(ctx), at.Target, at.Export, releaseTimeout))
	}
	if t.awaitRelease(ctx, at.Target, at.Export, shortReleaseTimeout) == nil && t.volume(at.Export) == nil {
		return t.add(ctx, at, shared) // its last user was just leaving
	}
	return err
}

func (t *table) check(ctx context.Context, m Mount) error {
	m, err := t.resolve(m)
	if err != nil {
		return err
	}
	return t.targetLocks.Do(ctx, m.Target, func() error { return t.compare(m) })
}

func (t *table) unmount(ctx context.Context, r unmountRequest) error {
	return t.unmountWithin(ctx, r, releaseTimeout)
}

func (t *table) leave(ctx context.Context, r unmountRequest) (leaveReply, error) {
	err := t.unmountWithin(ctx, r, shortReleaseTimeout)
	if errors.Is(err, ErrBusy) || errors.Is(err, ErrConflict) {
		return leaveReply{InUse: true}, nil
	}
	return leaveReply{}, err
}

func (t *table) unmountWithin(ctx context.Context, r unmountRequest, patience time.Duration) error {
	path, err := t.resolveTarget(r.Target, r.Export)
	if err != nil {
		return err
	}
	return t.targetLocks.Do(ctx, path, func() error {
		if at, taken := t.target(path); !taken || at.Export == r.Export {
			err := t.vacate(ctx, path, r.Export)
			if errors.Is(err, errOtherMounter) && t.Name != "" {
				err = t.clearLegacyTarget(path, r.Export)
			}
			if err != nil {
				return err
			}
			t.Log.Debug("Unmounted", "volume", r.Export, "target", path)
		}
		if err := t.awaitRelease(ctx, path, r.Export, patience); err != nil {
			return err
		}
		t.mu.Lock()
		defer t.mu.Unlock()
		if v := t.present()[r.Export]; v != nil {
			return v.conflict()
		}
		return nil
	})
}

// find describes a mount of an export. It takes no turn, so that a mount which hangs holds up no answer.
func (t *table) find(_ context.Context, r findRequest) (found Mounted, err error) {
	at, mounted, err := t.choose(r)
	if found.Target = at.named; mounted && at.Mode == Filesystem {
		err = withoutFUSE(func() (err error) {
			found.Usage, err = usageOf(at.Target)
			return err
		})
	}
	return found, err
}

// choose returns the target that was asked for, or else the oldest. A volume that has none is known by its last.
func (t *table) choose(r findRequest) (_ target, mounted bool, _ error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	v := t.present()[r.Export]
	if v == nil {
		return target{}, false, ErrNotMounted
	}
	for _, at := range v.targets {
		if r.Target == "" || r.Target == at.named {
			return at, true, nil
		}
	}
	if r.Target != "" {
		return target{}, false, ErrNotMounted
	}
	return v.last, false, nil
}

// present returns the volumes without those that are gone. The caller holds t.mu.
func (t *table) present() map[string]*volume {
	maps.DeleteFunc(t.volumes, func(_ string, v *volume) bool { return v.gone() })
	return t.volumes
}

func (t *table) volume(export string) *volume {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.present()[export]
}

func (t *table) list() []*volume {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Collect(maps.Values(t.present()))
}

func (t *table) targetsOf(v *volume) []target {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Clone(v.targets)
}

func (t *table) target(path string) (target, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.targetLocked(path)
}

func (t *table) targetLocked(path string) (target, bool) {
	for _, v := range t.present() {
		if i := v.index(path); i >= 0 {
			return v.targets[i], true
		}
	}
	return target{}, false
}

// claim enters a target, and reports whether its volume was there before.
func (t *table) claim(at target, shared bool) (_ *volume, exists bool, _ error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	v := t.present()[at.Export]
	switch {
	case v == nil:
		t.volumes[at.Export] = newVolume(at)
		return t.volumes[at.Export], false, nil
	case !shared:
		return nil, true, v.conflict()
	case at.Mode != v.first.Mode || at.Socket != v.first.Socket:
		return nil, true, fmt.Errorf("%w, in mode %s and from the socket %q", v.conflict(), v.first.Mode, v.first.Socket)
	}
	v.targets = append(v.targets, at)
	return v, true, nil
}

// compare returns nil if m is what this process serves at m's target.
func (t *table) compare(m Mount) error {
	at, taken := t.target(m.Target)
	if !taken {
		return ErrNotMounted
	}
	switch mounts, err := t.scaffoldOf(m.Target).mountsOn(m.Target); {
	case err != nil:
		return err
	case len(mounts) == 0:
		return ErrNotMounted
	case at.Mount != m:
		return fmt.Errorf("%w: %s has volume %s in mode %s, read-only %t", ErrConflict, at.Target, at.Export, at.Mode, at.ReadOnly)
	}
	return nil
}

// vacate is remove for a caller that has only the target's turn. export is taken to be that of a dead mount.
func (t *table) vacate(ctx context.Context, path, export string) error {
	if at, taken := t.target(path); taken {
		export = at.Export
	}
	return t.exportLocks.Do(ctx, export, func() error { return t.remove(path, export) })
}

// remove takes away whatever any mounter made for a target.
func (t *table) remove(path, export string) error {
	v := t.volume(export)
	if v != nil {
		t.locateDevice(v)
	}
	scaffold := t.scaffoldOf(path)
	if err := errors.Join(scaffold.clearTarget(path, export), scaffold.remove()); err != nil || v == nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if i := v.index(path); i >= 0 {
		v.last = v.targets[i]
		v.targets = slices.Delete(v.targets, i, i+1)
	}
	return nil
}

// awaitRelease waits until a volume has no user, if the given target was its last.
func (t *table) awaitRelease(ctx context.Context, path, export string, patience time.Duration) error {
	t.mu.Lock()
	v := t.present()[export]
	held := v != nil && len(v.targets) == 0 && v.last.Target == path
	t.mu.Unlock()
	if !held {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	select {
	case <-v.session.Load().released:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("%w: a process or a bind mount still holds what was at %s", ErrBusy, path)
	}
}

// sync writes what the kernel has cached for each mount to its volume.
func (t *table) sync(ctx context.Context) error {
	volumes := slices.DeleteFunc(t.list(), func(v *volume) bool { return v.first.Mode == Socket })
	if len(volumes) == 0 {
		return nil
	}
	t.Log.Warn("Stopping with mounts in place: their pods will get I/O errors", "mounts", len(volumes))

	var group errgroup.Group
	for _, v := range volumes {
		for _, at := range t.targetsOf(v) {
			group.Go(func() error { return withoutFUSE(func() error { return syncMount(at.Mount) }) })
		}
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
