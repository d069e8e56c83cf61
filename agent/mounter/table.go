package mounter

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/agent/nbd"
)

// releaseTimeout is how long an unmount waits for the volume's last user before it answers ErrBusy.
const releaseTimeout = 10 * time.Second

// table holds the mounts that this process serves, and carries out the API's calls.
type table struct {
	Config

	mu sync.Mutex
	// calls has a channel for each target with a call under way, closed when that call ends.
	calls map[string]chan struct{}
	// volumes has an entry for each target from before it is mounted until its volume has no user.
	volumes map[string]*volume
}

type volume struct {
	Mount
	// released is closed when the kernel has let go of the FUSE mount, in every mount namespace. It is nil before
	// there is one. Only the call that has the target's turn touches it.
	released <-chan struct{}
}

func newTable(c Config) *table {
	return &table{Config: c, calls: map[string]chan struct{}{}, volumes: map[string]*volume{}}
}

func (t *table) mount(ctx context.Context, m Mount) error {
	m, err := t.resolve(m)
	if err != nil {
		return err
	}
	return t.inTurn(ctx, m.Target, func() error {
		if err := t.compare(m); !errors.Is(err, ErrNotMounted) {
			return err
		}
		if err := t.clear(ctx, m.Target); err != nil {
			return err
		}
		v := &volume{Mount: m}
		if err := t.claim(v); err != nil {
			return err
		}
		if err := t.build(ctx, v); err != nil {
			return errors.Join(err, t.clear(context.WithoutCancel(ctx), m.Target))
		}
		t.Log.Info("mounted", "volume", m.Export, "target", m.Target, "mode", m.Mode)
		return nil
	})
}

func (t *table) check(ctx context.Context, m Mount) error {
	m, err := t.resolve(m)
	if err != nil {
		return err
	}
	return t.inTurn(ctx, m.Target, func() error { return t.compare(m) })
}

func (t *table) unmount(ctx context.Context, r unmountRequest) error {
	target, err := t.resolveTarget(r.Target, r.Export)
	if err != nil {
		return err
	}
	return t.inTurn(ctx, target, func() error {
		if v := t.volume(target); v == nil || v.Export == r.Export {
			if err := t.clear(ctx, target); err != nil {
				return err
			}
			t.Log.Info("unmounted", "volume", r.Export, "target", target)
		}
		t.mu.Lock()
		defer t.mu.Unlock()
		return t.unclaimed(r.Export)
	})
}

// inTurn runs call when no other call for the target is under way, unless the caller has given up by then.
func (t *table) inTurn(ctx context.Context, target string, call func() error) error {
	mine := make(chan struct{})
	for {
		if err := ctx.Err(); err != nil {
			return err
		}
		t.mu.Lock()
		ahead, taken := t.calls[target]
		if !taken {
			t.calls[target] = mine
		}
		t.mu.Unlock()
		if !taken {
			break
		}
		select {
		case <-ahead:
		case <-ctx.Done():
		}
	}
	defer func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.calls, target)
		close(mine)
	}()
	return call()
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
	switch n, err := t.countMounts(m.Target); {
	case err != nil:
		return err
	case n == 0:
		return ErrNotMounted
	case v.Mount != m:
		return fmt.Errorf("%w: %s has volume %s in mode %s, read-only %t", ErrConflict, v.Target, v.Export, v.Mode, v.ReadOnly)
	}
	return nil
}

// countMounts counts the mounts on the target, and fails if one was not made by a mounter. It reads the kernel's
// table, because a look at the target itself could fail or hang.
func (t *table) countMounts(target string) (int, error) {
	mounts, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { return m.Mountpoint != target, false })
	if err != nil {
		return 0, err
	}
	for _, m := range mounts {
		if m.FSType != "fuse."+fuseName && m.Source != scaffoldOf(t.StateDir, target).device() {
			return 0, fmt.Errorf("%s has a %s mount that is not Paceline's", target, m.FSType)
		}
	}
	return len(mounts), nil
}

// build makes the chain from the export to the target. What it leaves when it fails, clear removes.
func (t *table) build(ctx context.Context, v *volume) (err error) {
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
	if err := os.Mkdir(v.Target, 0o750); err != nil {
		return err
	}
	if v.Mode == File {
		v.released, err = serveFolder(v.Target, v.Export, device, v.ReadOnly, log)
		return err
	}

	found, err := probe(ctx, device)
	if err != nil {
		return err
	}
	scaffold := scaffoldOf(t.StateDir, v.Target)
	if err := scaffold.raise(); err != nil {
		return err
	}
	// The loop device is writable under a read-only mount too, so that a journal can be replayed into the volume.
	if v.released, err = serveFolder(scaffold.folder(), v.Export, device, false, log); err != nil {
		return err
	}
	if err := scaffold.mount(found, v.Target, v.ReadOnly); err != nil {
		return err
	}
	return scaffold.remove()
}

// clear removes whatever any mounter made for the target, and waits until its volume has no user.
func (t *table) clear(ctx context.Context, target string) error {
	mounts, err := t.countMounts(target)
	if err != nil {
		return err
	}
	if err := errors.Join(removeMountPoint(target, mounts), scaffoldOf(t.StateDir, target).remove()); err != nil {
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

// removeMountPoint detaches up to the given number of mounts from a folder and removes it. The removal also detaches
// the copies that no unmount reaches: those of containers, such as the agent's, that started with the mount in view
// and without mount propagation.
func removeMountPoint(path string, mounts int) error {
	return withoutFUSE(func() error {
		for range mounts {
			err := unix.Unmount(path, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW)
			if err != nil && !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.ENOENT) {
				return fmt.Errorf("unmounting %s: %w", path, err)
			}
		}
		if err := unix.Rmdir(path); err != nil && !errors.Is(err, unix.ENOENT) {
			return fmt.Errorf("removing %s: %w", path, err)
		}
		return nil
	})
}

// sync writes what the kernel has cached for each mount to its volume.
func (t *table) sync(ctx context.Context) error {
	t.mu.Lock()
	targets := slices.Collect(maps.Keys(t.volumes))
	t.mu.Unlock()
	if len(targets) == 0 {
		return nil
	}
	t.Log.Warn("stopping with mounts in place: their pods will get I/O errors", "mounts", len(targets))

	var group errgroup.Group
	for _, target := range targets {
		group.Go(func() error { return withoutFUSE(func() error { return syncMount(target) }) })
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

func syncMount(target string) error {
	fd, err := unix.Open(target, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err == nil {
		err = errors.Join(unix.Syncfs(fd), unix.Close(fd))
	}
	if err != nil && !errors.Is(err, unix.ENOENT) {
		return fmt.Errorf("syncing %s: %w", target, err)
	}
	return nil
}
