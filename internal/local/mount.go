package local

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"

	"github.com/gofrs/flock"

	"github.com/paceline-io/paceline/agent/mounter"
)

// MountVolume serves a volume as disk.img in a folder until ctx ends, and calls ready once it can be used.
func (p *Pool) MountVolume(ctx context.Context, name, folder string, ready func()) error {
	v, err := p.findVolume(ctx, name)
	if err != nil {
		return err
	}
	return p.withMountLock(name, func() error {
		return mounter.ServeFile(ctx, folder, v.Socket, name, slog.With("volume", name), ready)
	})
}

// withMountLock calls use unless the volume is mounted. The kernel caches disk.img, so a second mount would read stale
// bytes, and so would one that outlived its volume and met another of the same name.
func (p *Pool) withMountLock(name string, use func() error) error {
	lock := flock.New(p.mountLock(name), flock.SetPermissions(0o644)) // root mounts, and the pool's owner deletes
	locked, err := lock.TryLock()
	if err != nil {
		return err
	}
	if !locked {
		return fmt.Errorf("volume %q is mounted: stop its `paceline volume mount` first", name)
	}
	return errors.Join(use(), lock.Unlock())
}

func (p *Pool) mountLock(name string) string { return filepath.Join(p.dir, "mount-"+name+".lock") }
