package nbd

import (
	"errors"
	"io"
	"net"
	"syscall"

	"github.com/paceline-io/paceline/internal/base/busypoll"
)

// poller reads a socket. While a client's requests closely follow their replies, it polls for the next one, as QEMU's
// I/O threads do.
type poller struct {
	socket syscall.RawConn
	// answered is set by the reader when it has answered all that it has read, and so holds up no worker.
	answered bool
	wait     busypoll.Wait

	attempt func(fd uintptr) bool // p.try, made once
	into    []byte
	n       int
	err     error
}

// newPoller returns nil for a connection that is no socket.
func newPoller(conn net.Conn) *poller {
	socket, ok := conn.(syscall.Conn)
	if !ok {
		return nil
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return nil
	}
	p := &poller{socket: raw}
	p.attempt = p.try
	return p
}

func (p *poller) Read(into []byte) (int, error) {
	p.wait.Begin(p.answered)
	defer p.wait.End()
	p.into, p.answered = into, false
	if err := p.socket.Read(p.attempt); err != nil {
		return 0, err
	}
	if p.err == nil && p.n == 0 && len(into) > 0 {
		return 0, io.EOF
	}
	return max(p.n, 0), p.err
}

// try reports false to sleep until the socket is readable.
func (p *poller) try(fd uintptr) bool {
	for {
		p.n, p.err = syscall.Read(int(fd), p.into)
		switch {
		case errors.Is(p.err, syscall.EINTR):
		case !errors.Is(p.err, syscall.EAGAIN):
			return true
		case !p.wait.Again():
			return false
		}
	}
}
