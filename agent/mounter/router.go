package mounter

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/internal/base/wake"
)

// Others hold the lock of a legacy mounter that has ended, each for a moment, so a Router asks more than once.
const (
	legacyAttempts = 5
	legacyPause    = 20 * time.Millisecond
)

// Router has the calls of a Client, for a mounter and the legacy mounter beside it, if there is one.
//
// The legacy mounter is never asked to mount, so one that has no mounts stays so and can be retired. The other is asked
// to mount an export only after the legacy mounter has denied having it, or has ended.
type Router struct {
	current *Client
	legacy  *Client // nil if the current mounter has no name
	runDir  string
}

// NewRouter returns a router whose new mounts go to the mounter at socket.
func NewRouter(socket string) *Router {
	r := &Router{current: NewClient(socket), runDir: filepath.Dir(socket)}
	if filepath.Base(socket) != legacySocket {
		r.legacy = NewClient(filepath.Join(r.runDir, legacySocket))
	}
	return r
}

// Mount succeeds at once for a mount that the legacy mounter serves.
func (r *Router) Mount(ctx context.Context, m Mount) error { return r.mount(ctx, callMount, m) }

// Share is Mount for an export that may have several targets, all in one mode. They share one FUSE file system, since two
// would each cache what the other overwrites. In mode Socket, each target has a socket of its own.
//
// The error wraps [errors.ErrUnsupported] if the mounter is too old, or if the legacy mounter has the export elsewhere.
func (r *Router) Share(ctx context.Context, m Mount) error { return r.mount(ctx, callShare, m) }

func (r *Router) mount(ctx context.Context, name string, m Mount) error {
	err := r.checkLegacy(ctx, m)
	if !errors.Is(err, ErrNotMounted) {
		return err
	}
	target, err := r.legacyTarget(ctx, m.Export)
	switch elsewhere := target != "" && target != m.Target; {
	case errors.Is(err, ErrNotMounted):
	case err != nil:
		return err
	case elsewhere && name == callShare:
		return fmt.Errorf("%w: the legacy mounter has volume %s at %s", errors.ErrUnsupported, m.Export, target)
	case elsewhere:
		return fmt.Errorf("%w: volume %s is mounted at %s", ErrConflict, m.Export, target)
	default: // it has been unmounted, and the legacy mounter knows where from, and when its last user is gone
		if err := r.legacy.Unmount(ctx, m.Target, m.Export); err != nil {
			return err
		}
	}
	return call(ctx, r.current, name, m, &struct{}{})
}

// Leave is Unmount for an export that may go on being used: at another target, or by a process or a bind mount, which is
// then served until it lets go. It reports whether that is so. A mounter that is too old for that answers ErrBusy.
func (r *Router) Leave(ctx context.Context, target, export string) (inUse bool, _ error) {
	_, err := r.legacyTarget(ctx, export)
	if errors.Is(err, ErrNotMounted) {
		var reply leaveReply
		err = call(ctx, r.current, callLeave, unmountRequest{Target: target, Export: export}, &reply)
		if !errors.Is(err, errors.ErrUnsupported) && !errors.Is(err, errOtherMounter) {
			return reply.InUse, err
		}
	}
	err = r.Unmount(ctx, target, export)
	if errors.Is(err, ErrConflict) {
		return true, nil
	}
	return false, err
}

// Grow has the mounts of an export take its present size, which must be the given one or more. With a size of 0 it only
// checks that they could. The error wraps ErrInvalid if the device has grown and the kernel will not grow its file system.
//
// It wraps [errors.ErrUnsupported] if the mounter is too old. The export must then keep its size: such a mounter fails its
// mount for good when it reconnects and finds another.
func (r *Router) Grow(ctx context.Context, export string, size int64) error {
	client := r.legacy
	if _, err := r.legacyTarget(ctx, export); errors.Is(err, ErrNotMounted) {
		client = r.current
	} else if err != nil {
		return err
	}
	return call(ctx, client, callGrow, growRequest{Export: export, Size: size}, &struct{}{})
}

// Check returns nil if either mounter serves m.
func (r *Router) Check(ctx context.Context, m Mount) error {
	err := r.checkLegacy(ctx, m)
	if errors.Is(err, ErrNotMounted) {
		return r.current.Check(ctx, m)
	}
	return err
}

// Unmount returns nil once nothing uses the export through either mounter. Both may know a mount in mode Socket.
func (r *Router) Unmount(ctx context.Context, target, export string) error {
	_, err := r.legacyTarget(ctx, export)
	if err == nil {
		err = r.legacy.Unmount(ctx, target, export)
	}
	if err != nil && !errors.Is(err, ErrNotMounted) {
		return err
	}
	err = r.current.Unmount(ctx, target, export)
	if r.legacy == nil || !errors.Is(err, errOtherMounter) {
		return err
	}
	// The mount died with an earlier process of the legacy mounter. A conflict would not say that the target is clear.
	err = r.legacy.Unmount(ctx, target, export)
	if err != nil && !errors.Is(err, ErrConflict) {
		return err
	}
	return r.current.Unmount(ctx, target, export)
}

// Find says where either mounter has an export.
func (r *Router) Find(ctx context.Context, export string) (Mounted, error) {
	found, err := r.findLegacy(ctx, export)
	if errors.Is(err, ErrNotMounted) {
		return r.current.Find(ctx, export)
	}
	return found, err
}

// FindAt is Find for one of an export's targets.
func (r *Router) FindAt(ctx context.Context, target, export string) (Mounted, error) {
	found, err := r.Find(ctx, export)
	if err != nil || found.Target == target {
		return found, err
	}
	err = call(ctx, r.current, callFind, findRequest{Export: export, Target: target}, &found)
	if errors.Is(err, errors.ErrUnsupported) {
		return Mounted{}, ErrNotMounted
	}
	return found, err
}

// Orphans returns those of both mounters. A target may be listed twice.
func (r *Router) Orphans(ctx context.Context) ([]string, error) {
	var legacy []string
	err := r.askLegacy(ctx, func() (err error) {
		legacy, err = r.legacy.Orphans(ctx)
		return err
	})
	if err != nil && !errors.Is(err, ErrNotMounted) {
		return nil, err
	}
	current, err := r.current.Orphans(ctx)
	return slices.Concat(legacy, current), err
}

// NeedsLegacy reports whether the legacy mounter alone has one of the exports. A released mounter cannot list its own.
func (r *Router) NeedsLegacy(ctx context.Context, exports []string) (bool, error) {
	for _, export := range exports {
		_, err := r.legacyTarget(ctx, export)
		if errors.Is(err, ErrNotMounted) {
			continue
		} else if err != nil {
			return false, err
		}
		_, err = r.current.Find(ctx, export)
		if errors.Is(err, ErrNotMounted) {
			return true, nil
		} else if err != nil {
			return false, err
		}
	}
	return false, nil
}

func (r *Router) checkLegacy(ctx context.Context, m Mount) error {
	err := r.askLegacy(ctx, func() error { return r.legacy.Check(ctx, m) })
	if errors.Is(err, ErrInvalid) { // as mode Socket is to a released mounter
		return ErrNotMounted
	}
	return err
}

func (r *Router) findLegacy(ctx context.Context, export string) (found Mounted, err error) {
	err = r.askLegacy(ctx, func() (err error) {
		found, err = r.legacy.Find(ctx, export)
		return err
	})
	return found, err
}

// legacyTarget returns where the legacy mounter has an export, or "" if it has it and cannot say. That is so after an unfinished
// unmount in mode Filesystem: it fails to measure the target, which is gone, and only another unmount ends that.
func (r *Router) legacyTarget(ctx context.Context, export string) (string, error) {
	found, err := r.findLegacy(ctx, export)
	if _, answered := errors.AsType[*refusal](err); answered && !errors.Is(err, ErrNotMounted) {
		return "", nil
	}
	return found.Target, err
}

// askLegacy makes a call, or returns ErrNotMounted if there is no legacy mounter. Silence alone does not show that: a
// mounter that is told to stop closes its socket, and serves its mounts until it has synced them.
func (r *Router) askLegacy(ctx context.Context, call func() error) error {
	if r.legacy == nil {
		return ErrNotMounted
	}
	for attempt := 1; ; attempt++ {
		err := call()
		if !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, unix.ECONNREFUSED) {
			return err
		}
		ended := whileLegacyEnded(r.runDir, func() error { return ErrNotMounted })
		if !errors.Is(ended, errLegacyRunning) {
			return ended
		}
		if attempt == legacyAttempts || !wake.Sleep(ctx, legacyPause) {
			return fmt.Errorf("the legacy mounter is starting or stopping: %w", err)
		}
	}
}
