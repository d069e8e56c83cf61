package mounter

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/agent/nbd"
)

// FileConfig configures ServeFile.
type FileConfig struct {
	// Folder must be empty or hold the export's mount, dead or alive. It is made if it is missing, and is left in place.
	Folder string
	// Socket and Export say where the volume is served over NBD.
	Socket, Export string
	// Lock is a file that is under flock(2) for as long as the export is mounted, and Handover a socket on which a
	// successor asks for the mount. All who may mount the export must name the same two.
	Lock, Handover string
	Log            *slog.Logger
}

// ServeFile serves an export as disk.img in a folder, as a mounter does in mode File, and calls ready once it can be
// used. If another process serves the export there, it takes that mount over. It unmounts when ctx ends, and also returns
// if something else unmounts, or a successor has taken the mount. The error is ErrConflict if the export is mounted elsewhere.
// The file grows soon after the export does.
func ServeFile(ctx context.Context, c FileConfig, ready func()) error {
	if os.Geteuid() != 0 {
		return errors.New("mounting a volume takes root")
	}
	if _, err := os.Stat("/dev/fuse"); err != nil {
		return fmt.Errorf("mounting a volume takes FUSE, which `modprobe fuse` loads: %w", err)
	}
	folder, err := resolveFolder(c.Folder)
	if err != nil {
		return err
	}
	mounted, err := exportAt(folder)
	if err != nil {
		return err
	}
	lock, err := os.OpenFile(c.Lock, os.O_RDONLY|os.O_CREATE, 0o644) // root mounts, and any user may want to know
	if err != nil {
		return err
	}
	o := &owner{lock: lock, socket: c.Handover, scope: folder, log: c.Log}
	defer o.close()
	inherited, err := o.acquire(ctx, mounted == c.Export)
	if errors.Is(err, errOwned) {
		return fmt.Errorf("%w: %w", ErrConflict, err)
	} else if err != nil {
		return err
	}

	v := newVolume(target{Mount: Mount{Target: folder, Socket: c.Socket, Export: c.Export, Mode: File}})
	if inherited != nil {
		v = inherited.volumes[0]
	} else if err = mountFolder(ctx, v, c.Log); v.session.Load() == nil {
		return err
	}
	released := v.session.Load().released
	if err == nil {
		ready()
		serving, stop := context.WithCancel(ctx)
		defer stop()
		go func() {
			<-released
			stop()
		}()
		go v.session.Load().followGrowth(serving, folder)
		if o.awaitSuccessor(serving, oneVolume{v}, 0) || v.session.Load().ended() {
			return nil
		}
	}
	return errors.Join(err, unmountFolder(folder, c.Export, released))
}

// oneVolume is the mount of ServeFile, which takes no calls.
type oneVolume struct{ *volume }

func (v oneVolume) list() []*volume { return []*volume{v.volume} }
func (oneVolume) resumeCalls()      {}

func (v oneVolume) holdCalls(context.Context) (*holdings, error) {
	return &holdings{volumes: v.list()}, nil
}

// mountFolder gives v a session, unless it fails before there is a mount.
func mountFolder(ctx context.Context, v *volume, log *slog.Logger) error {
	m := v.first
	if err := clearFolder(m.Target); err != nil {
		return err
	}
	device, err := nbd.Dial(ctx, m.Socket, m.Export, log)
	if err != nil {
		return fmt.Errorf("opening volume %s: %w", m.Export, err)
	}
	s, err := serveFolder(m.Target, fuseType, m, device, log)
	if s == nil {
		return errors.Join(err, device.Close())
	}
	v.session.Store(s)
	return err
}

// resolveFolder makes the folder if need be, and returns it as the mount table spells it.
func resolveFolder(folder string) (string, error) {
	// Any closer look at a dead mount would fail.
	const flags = unix.O_PATH | unix.O_DIRECTORY | unix.O_CLOEXEC
	fd, err := unix.Open(folder, flags, 0)
	if errors.Is(err, unix.ENOENT) {
		if err := os.MkdirAll(folder, 0o755); err != nil {
			return "", err
		}
		fd, err = unix.Open(folder, flags, 0)
	}
	if err != nil {
		return "", fmt.Errorf("opening the folder %s: %w", folder, err)
	}
	defer unix.Close(fd)
	return os.Readlink(fmt.Sprint("/proc/self/fd/", fd))
}

// clearFolder removes a dead mount, and fails unless the folder is then empty.
func clearFolder(folder string) error {
	export, err := exportAt(folder)
	if err != nil {
		return err
	}
	if export != "" {
		// The kernel never answers statfs from its cache.
		if !errors.Is(unix.Statfs(folder, new(unix.Statfs_t)), unix.ENOTCONN) {
			return fmt.Errorf("volume %s is mounted at %s", export, folder)
		}
		if err := unix.Unmount(folder, unix.MNT_DETACH); err != nil {
			return fmt.Errorf("removing the dead mount at %s: %w", folder, err)
		}
	}
	entries, err := os.ReadDir(folder)
	if len(entries) > 0 {
		return fmt.Errorf("%s is not empty, and a mount would hide its files", folder)
	}
	return err
}

// exportAt returns the export whose disk.img is mounted on top at a folder, or "".
func exportAt(folder string) (string, error) {
	mounts, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { return m.Mountpoint != folder, false })
	if len(mounts) == 0 || mounts[len(mounts)-1].FSType != fuseType {
		return "", err
	}
	return mounts[len(mounts)-1].Source, err
}

// unmountFolder detaches the mount at once, and goes on serving its last users for a while.
func unmountFolder(folder, export string, released <-chan struct{}) error {
	mounted, err := exportAt(folder)
	if err != nil {
		return err
	}
	done := make(chan error, 1)
	go func() { // detaching writes back, and so waits for the agent
		if mounted == export {
			if err := withoutFUSE(func() error { return unix.Unmount(folder, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW) }); err != nil {
				done <- fmt.Errorf("unmounting %s: %w", folder, err)
				return
			}
		}
		<-released
		done <- nil
	}()
	select {
	case err := <-done:
		return err
	case <-time.After(releaseTimeout):
		return fmt.Errorf("%w: a process or a bind mount still holds what was at %s, and gets errors from now on", ErrBusy, folder)
	}
}
