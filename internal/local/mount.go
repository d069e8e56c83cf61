package local

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"

	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/pkg/image"
)

// MountVolume serves a volume as disk.img in a folder until ctx ends, and calls ready once it can be used. It takes
// the mount over from a process that serves the volume there, and returns when another takes it over in turn.
func (p *Pool) MountVolume(ctx context.Context, name, folder string, ready func()) error {
	v, err := p.findVolume(ctx, name)
	if err != nil {
		return err
	}
	dir, err := os.Open(p.dir)
	if err != nil {
		return err
	}
	defer dir.Close()
	err = mounter.ServeFile(ctx, mounter.FileConfig{
		Folder: folder, Socket: v.Socket, Export: name, Lock: p.mountLock(name), Log: slog.With("volume", name),
		// Both the pool's path and the volume's name may be too long for a socket.
		Handover: fmt.Sprintf("/proc/self/fd/%d/mount-%s.next", dir.Fd(), image.Sum([]byte(name)).Hex()[:24]),
	}, ready)
	if errors.Is(err, mounter.ErrConflict) {
		return errMounted(name)
	}
	return err
}

func errMounted(name string) error {
	return fmt.Errorf("volume %q is mounted: stop its `paceline volume mount` first", name)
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
		return errMounted(name)
	}
	return errors.Join(use(), lock.Unlock())
}

func (p *Pool) mountLock(name string) string { return filepath.Join(p.dir, "mount-"+name+".lock") }
