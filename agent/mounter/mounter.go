// Package mounter is Paceline's one privileged process. It turns the agent's NBD exports into mounts:
//
//	File:        target/disk.img ─ FUSE ─ NBD ─ agent
//	Filesystem:  target ─ ext4, XFS or EROFS ─ loop device ─ FUSE ─ NBD ─ agent
//	Block:       target ─ loop device ─ FUSE ─ NBD ─ agent
//	Socket:      target/nbd.sock ─ NBD ─ agent
//
// A FUSE mount dies with the process that serves it, so the mounter is kept small and apart from the agent. Its NBD
// connections come back by themselves: while the agent is away, I/O waits.
//
// The mounter stores nothing. Each link of a chain is held by the one to its left and by nothing else, so unmounting
// the target takes the whole chain down, whichever mounter built it. A block device is the exception, and is detached
// explicitly.
package mounter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/internal/unixsocket"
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
	Log        *slog.Logger
}

// Serve answers a Client's calls until ctx ends. It then syncs its mounts and leaves them in place: once the process
// is gone they fail loudly, whereas a bare target folder would take a pod's writes in silence.
func Serve(ctx context.Context, c Config) error {
	c.Log = cmp.Or(c.Log, slog.Default())
	c.KubeletDir = cmp.Or(c.KubeletDir, DefaultKubeletDir)
	for _, path := range []string{c.Socket, c.StateDir, c.KubeletDir} {
		if !filepath.IsAbs(path) {
			return fmt.Errorf("the mounter needs absolute paths, and %q is not one", path)
		}
	}

	lock, err := lockFolder(c.StateDir)
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := removeScaffolds(c.StateDir); err != nil {
		return err
	}
	table, err := newTable(c)
	if err != nil {
		return err
	}
	listener, err := unixsocket.Listen(c.Socket)
	if err != nil {
		return err
	}

	server := &http.Server{
		Handler:           handler(table),
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ReadHeaderTimeout: time.Minute,
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(rootListener{listener}) }()
	c.Log.Info("The mounter is serving", "socket", c.Socket)
	select {
	case err = <-failed:
	case <-ctx.Done():
	}

	stopping, cancel := context.WithTimeout(context.WithoutCancel(ctx), stopTimeout)
	defer cancel()
	return errors.Join(err, server.Shutdown(stopping), table.sync(stopping))
}

// lockFolder keeps a second mounter out, which would take the first one's mounts for dead.
func lockFolder(path string) (*os.File, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	folder, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(folder.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		folder.Close()
		return nil, fmt.Errorf("another mounter is using %s: %w", path, err)
	}
	return folder, nil
}

// rootListener hangs up on every user but root, which covers the moment before the socket has its mode.
type rootListener struct{ *net.UnixListener }

func (l rootListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.AcceptUnix()
		if err != nil {
			return nil, err
		}
		if fromRoot(conn) {
			return conn, nil
		}
		conn.Close()
	}
}

func fromRoot(conn *net.UnixConn) (root bool) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return false
	}
	err = raw.Control(func(fd uintptr) {
		peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
		root = err == nil && peer.Uid == 0
	})
	return err == nil && root
}
