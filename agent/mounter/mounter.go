// Package mounter is Paceline's one privileged process. It turns the agent's NBD exports into mounts:
//
//	File:        target/disk.img ─ FUSE ─ NBD ─ agent
//	Filesystem:  target ─ ext4, XFS or EROFS ─ loop device ─ FUSE ─ NBD ─ agent
//	Block:       target ─ loop device ─ FUSE ─ NBD ─ agent
//	Socket:      target/nbd.sock ─ NBD ─ agent
//
// A FUSE mount dies with the process that serves it, so the mounter is kept small and apart from the agent. Its NBD
// connections come back by themselves: while the agent is away, I/O waits. A mounter is replaced by handing its
// mounts over to another process, as handover.go describes.
//
// The mounter stores nothing. Each link of a chain is held by the one to its left and by nothing else, so unmounting
// a volume's last target takes the whole chain down, whichever mounter built it. A block device is the exception, and is
// detached explicitly.
package mounter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// DefaultKubeletDir is the kubelet's folder on most nodes.
const DefaultKubeletDir = "/var/lib/kubelet"

// stopTimeout bounds the wait for calls to end and file systems to sync when the mounter stops.
const stopTimeout = 10 * time.Second

// Config configures Serve.
type Config struct {
	// Socket is where the mounter listens. It connects only to NBD sockets in the same folder.
	Socket string
	// StateDir is a folder for the mounter alone. It holds what a mount needs while it is being made.
	StateDir string
	// KubeletDir is the folder under which every target lies. It defaults to DefaultKubeletDir.
	KubeletDir string
	// Name lets the mounter run beside one of another name, or of none, that has another Socket and StateDir. Each leaves
	// the other's mounts alone, except that a named one removes those that died with the one that has no name.
	Name string
	// TakeOver has Serve take the mounts of a mounter that runs with the same configuration. Otherwise that is an error.
	TakeOver bool
	// SuccessorWait is how long a mounter that has mounts and is told to stop waits for a successor to appear.
	SuccessorWait time.Duration
	Log           *slog.Logger
}

// fuseType is the type of the mounter's FUSE mounts. A mounter takes those of its type that it does not serve for dead.
func (c Config) fuseType() string {
	if c.Name == "" {
		return fuseType
	}
	return fuseType + "-" + c.Name
}

// Serve answers a Client's calls until ctx ends. It then syncs its mounts and leaves them in place: once the process
// is gone they fail loudly, whereas a bare target folder would take a pod's writes in silence.
//
// It hands the mounts over to a successor that asks for them, also after ctx has ended. It then stands by until ctx ends,
// and takes them back if the successor stops first.
func Serve(ctx context.Context, c Config) error {
	c.Log = cmp.Or(c.Log, slog.Default())
	c.KubeletDir = cmp.Or(c.KubeletDir, DefaultKubeletDir)
	for _, path := range []string{c.Socket, c.StateDir, c.KubeletDir} {
		if !filepath.IsAbs(path) {
			return fmt.Errorf("the mounter needs absolute paths, and %q is not one", path)
		}
	}
	if err := os.MkdirAll(c.StateDir, 0o700); err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(c.Socket), 0o700); err != nil {
		return err
	}
	active, err := openActiveLock(c.besideSocket(".active"))
	if err != nil {
		return err
	}
	defer active.file.Close()
	for {
		handedOver, err := own(ctx, c, active)
		// A pod's process that ended here would be started again, and take the mounts from a successor that is well.
		if !handedOver || !active.awaitFree(ctx) {
			return err
		}
		c.Log.Info("The successor is stopping or has ended, so this mounter serves again")
		c.TakeOver = true
	}
}

func (c Config) besideSocket(extension string) string {
	return strings.TrimSuffix(c.Socket, ".sock") + extension
}

// own gets the mounts, and serves them until it has handed them over or ctx has ended.
func own(ctx context.Context, c Config, active activeLock) (handedOver bool, _ error) {
	release, err := active.hold(ctx)
	if err != nil {
		return false, err
	}
	defer release()
	lock, err := os.Open(c.StateDir)
	if err != nil {
		return false, err
	}
	o := &owner{
		lock: lock, socket: c.besideSocket(".next"), log: c.Log,
		scope: fmt.Sprintf("type %s under %s with state in %s", c.fuseType(), filepath.Clean(c.KubeletDir), filepath.Clean(c.StateDir)),
	}
	defer o.close()
	inherited, err := o.acquire(ctx, c.TakeOver)
	switch {
	case errors.Is(err, errOwned):
		return false, fmt.Errorf("another mounter is using %s: %w", c.StateDir, err)
	case errors.Is(err, context.Canceled): // the predecessor goes on
		return false, nil
	case err != nil:
		return false, err
	}
	calls, err := newCallServer(ctx, c, inherited)
	if err != nil {
		return false, err
	}
	c.Log.Info("The mounter is serving", "socket", c.Socket)

	if o.awaitSuccessor(ctx, calls, c.SuccessorWait) {
		calls.close()
		return true, nil
	}
	stopping, cancel := context.WithTimeout(context.WithoutCancel(ctx), stopTimeout)
	defer cancel()
	return false, errors.Join(calls.shutdown(stopping), calls.sync(stopping))
}
