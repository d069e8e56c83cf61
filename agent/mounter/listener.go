package mounter

import (
	"errors"
	"io/fs"
	"net"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// sharedSocket is a listening socket that passes from one mounter to the next. Connections wait in its queue while neither
// accepts them, so none is refused.
type sharedSocket struct{ fd int }

// listenShared listens for root alone, in place of any socket that is there.
func listenShared(network, path string) (*sharedSocket, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	listener, err := net.ListenUnix(network, &net.UnixAddr{Net: network, Name: path})
	if err != nil {
		return nil, err
	}
	defer listener.Close()
	raw, err := listener.SyscallConn()
	if err := errors.Join(err, os.Chmod(path, 0o600)); err != nil {
		return nil, err
	}
	listener.SetUnlinkOnClose(false)
	var s sharedSocket
	closed := raw.Control(func(fd uintptr) { s.fd, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	if err := errors.Join(closed, err); err != nil {
		return nil, err
	}
	return &s, nil
}

// listener returns one whose closing leaves the socket listening.
func (s *sharedSocket) listener() (rootListener, error) {
	fd, err := unix.FcntlInt(uintptr(s.fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return rootListener{}, os.NewSyscallError("fcntl", err)
	}
	file := os.NewFile(uintptr(fd), "listener")
	defer file.Close()
	listener, err := net.FileListener(file)
	if err != nil {
		return rootListener{}, err
	}
	if local, ok := listener.(*net.UnixListener); ok {
		return rootListener{local}, nil
	}
	return rootListener{}, errors.Join(errors.New("the mounter was handed a socket of another family"), listener.Close())
}

// close does nothing for nil.
func (s *sharedSocket) close() {
	if s != nil {
		_ = unix.Close(s.fd)
	}
}

// rootListener hangs up on every user but root, which covers the moment before the socket has its mode.
type rootListener struct{ *net.UnixListener }

func (l rootListener) Accept() (net.Conn, error) { return l.acceptRoot() }

func (l rootListener) acceptRoot() (*net.UnixConn, error) {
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
