package mounter

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/agent/internal/podsocket"
	"github.com/paceline-io/paceline/agent/nbd"
)

// build makes the chain from the export to its first target. What it leaves when it fails, remove takes away.
func (t *table) build(ctx context.Context, v *volume, at target, shared bool) error {
	if at.Mode == Socket {
		return t.bindSocket(at, shared)
	}
	log := t.Log.With("volume", at.Export)
	device, err := nbd.Dial(ctx, at.Socket, at.Export, log)
	if err != nil {
		return fmt.Errorf("opening volume %s: %w", at.Export, err)
	}
	defer func() {
		if v.session.Load() == nil {
			device.Close()
		}
	}()
	return t.assemble(ctx, at, device, 0, func(path string, m Mount) error {
		s, err := serveFolder(path, t.fuseType(), m, device, log)
		v.session.Store(s)
		return err
	})
}

// join gives a volume another target. That gets the same FUSE file system and, unless it is a read-only device, the same loop
// device. So there is one page cache, and locks on disk.img hold between pods.
func (t *table) join(ctx context.Context, v *volume, at target) error {
	v.joined = true
	if at.Mode == Socket {
		return t.bindSocket(at, true)
	}
	t.locateDevice(v)
	s := v.session.Load()
	if s == nil {
		return fmt.Errorf("a mount of volume %s has failed, and is yet to be removed from %s", at.Export, v.first.Target)
	}
	if err := s.agent.Err(); err != nil {
		return fmt.Errorf("volume %s has failed, and cannot be mounted anew until its last user is gone: %w", at.Export, err)
	}
	return t.assemble(ctx, at, s.agent, v.device, func(path string, m Mount) error {
		if err := s.mountAgain(path, t.fuseType(), m); err != nil || m.ReadOnly || at.Mode != File {
			return err
		}
		return t.scaffoldOf(path).allowWrites(path)
	})
}

func (t *table) bindSocket(at target, shared bool) error {
	socket := podsocket.Socket{Volume: at.Export}
	if shared {
		socket.Target = at.named
	}
	return t.scaffoldOf(at.Target).bindSocket(filepath.Dir(t.Socket), socket.Folder(), at.Mount)
}

// assemble makes a target, and what lies between it and the FUSE mount, which mountFolder makes. It uses the loop device
// that it is given, if that is on the volume.
func (t *table) assemble(ctx context.Context, at target, device nbd.Device, loop uint64, mountFolder func(string, Mount) error) (err error) {
	if at.Mode == Block {
		err = os.WriteFile(at.Target, nil, 0o600)
	} else {
		err = os.Mkdir(at.Target, 0o750)
	}
	if err != nil {
		return err
	}
	if at.Mode == File {
		return mountFolder(at.Target, at.Mount)
	}

	scaffold := t.scaffoldOf(at.Target)
	finish := func() error { return scaffold.bindDevice(at.Mount, loop) }
	if at.Mode == Filesystem {
		found, err := probe(ctx, device)
		if err != nil {
			return err
		}
		finish = func() error { return scaffold.mount(found, at.Mount, loop) }
	}
	if err := scaffold.raise(); err != nil {
		return err
	}
	// The file is writable under a read-only mount too, so that a journal can be replayed into the volume.
	if err := mountFolder(scaffold.folder(), Mount{Socket: at.Socket, Export: at.Export}); err != nil {
		return err
	}
	if err := finish(); err != nil {
		return err
	}
	return scaffold.remove()
}

// allowWrites makes the FUSE file system at a target writable, if its first target was read-only. That mount stays so.
func (s scaffold) allowWrites(target string) error {
	mounts, err := s.mountsOn(target)
	if err != nil || len(mounts) == 0 || !strings.HasPrefix(mounts[0].VFSOptions, "ro") {
		return err
	}
	return withoutFUSE(func() error {
		return os.NewSyscallError("remount", unix.Mount("", target, "", unix.MS_REMOUNT|mountFlags(false), ""))
	})
}

// locateDevice notes a volume's writable loop device while a target shows it. The caller has the export's turn.
func (t *table) locateDevice(v *volume) {
	for _, at := range t.targetsOf(v) {
		if at.Mode != Filesystem && (at.Mode != Block || at.ReadOnly) {
			continue
		}
		mounts, _ := t.scaffoldOf(at.Target).mountsOn(at.Target) // a target that is not in order shows nothing
		if len(mounts) == 0 {
			continue
		}
		if at.Mode == Filesystem {
			v.device = unix.Mkdev(uint32(mounts[0].Major), uint32(mounts[0].Minor))
			return
		}
		if device := deviceAt(at.Target); device != 0 {
			v.device = device
			return
		}
	}
}
