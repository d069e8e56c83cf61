package source

import (
	"context"
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// openPipe reads a pipe that was opened with O_NONBLOCK to its end.
func (s *Source) openPipe(ctx context.Context, pipe *os.File, around packaging) error {
	s.origin = pipeFile{pipe}
	if err := awaitWriter(ctx, pipe); err != nil {
		return err
	}
	defer context.AfterFunc(ctx, s.origin.interrupt)()
	return s.openStream(ctx, pipe, 0, around)
}

// awaitWriter returns once a named pipe has data, or has had a writer. Until then it would read as empty.
func awaitWriter(ctx context.Context, pipe *os.File) error {
	const pollMilliseconds = 100
	conn, err := pipe.SyscallConn()
	if err != nil {
		return err
	}
	for ready := 0; ready <= 0 && ctx.Err() == nil; {
		closed := conn.Control(func(fd uintptr) {
			ready, err = unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, pollMilliseconds)
		})
		if closed != nil || err != nil && !errors.Is(err, unix.EINTR) {
			return errors.Join(closed, err)
		}
	}
	return ctx.Err()
}

// pipeFile is the origin for a pipe.
type pipeFile struct{ file *os.File }

func (p pipeFile) interrupt()          { _ = p.file.SetReadDeadline(time.Now()) } // it may be closed already
func (pipeFile) verify() (bool, error) { return false, nil }
func (p pipeFile) close() error        { return p.file.Close() }
