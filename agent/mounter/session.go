package mounter

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/agent/nbd"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/nodecache/chunkmap"
)

// session is this process's part in one FUSE mount: the descriptor, its server, and the connections to the agent.
type session struct {
	server *fuseServer
	agent  *nbd.Client
	export string
	// released is closed when the session has let go of everything: after the kernel has let go of the mount in every mount
	// namespace, or after a successor has taken it.
	released chan struct{}

	paused atomic.Pointer[pause] // the latest

	mu      sync.Mutex
	closing bool // the descriptor's number may be another file's
}

// pause is one interruption of a session's reader, which may be over before the reader has noticed it.
type pause struct {
	stopped wake.Signal
	over    chan struct{}
	final   bool // set before over is closed
}

// newSession reads no request yet. Unless it fails, the session owns kernel and agent, and the caller must run or close it.
func newSession(kernel int, m Mount, agent *nbd.Client, log *slog.Logger) (*session, error) {
	hits := chunkmap.Follow(chunkmap.Socket(m.Socket), m.Export, log)
	server, err := newFUSEServer(kernel, newFolder(agent, hits, log))
	if err != nil {
		hits.Close()
		return nil, err
	}
	return &session{server: server, agent: agent, export: m.Export, released: make(chan struct{})}, nil
}

// endedSession stands for a mount that the kernel let go of before this process took over.
func endedSession() *session {
	s := &session{released: make(chan struct{})}
	close(s.released)
	return s
}

func (s *session) run() {
	defer s.close()
	err := s.server.serve()
	for ; errors.Is(err, errInterrupted); err = s.server.serve() {
		p := s.paused.Load()
		p.stopped.Send()
		if <-p.over; p.final {
			return
		}
	}
	if err != nil {
		s.server.folder.log.Error("Could not go on serving a mount", "error", err)
	}
}

func (s *session) close() {
	s.server.workers.Wait()
	s.server.watch.close()
	s.mu.Lock()
	s.closing = true
	s.mu.Unlock()
	_ = unix.Close(s.server.device)
	s.server.folder.hits.Close()
	_ = s.agent.Close()
	close(s.released)
}

// withDescriptor calls use with a copy of the descriptor of /dev/fuse, which stays valid even if the session ends meanwhile.
func (s *session) withDescriptor(use func(kernel int) error) error {
	kernel, err := s.copyDescriptor()
	if err != nil {
		return err
	}
	defer unix.Close(kernel)
	return use(kernel)
}

func (s *session) copyDescriptor() (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closing {
		return -1, fmt.Errorf("volume %s: %w", s.export, ErrNotMounted)
	}
	return unix.FcntlInt(uintptr(s.server.device), unix.F_DUPFD_CLOEXEC, 0)
}

func (s *session) ended() bool {
	select {
	case <-s.released:
		return true
	default:
		return false
	}
}

// pause stops reading requests, and waits until all that were read are answered and the agent works on none. New ones
// wait in the kernel. Whatever it returns, resume or leave must follow.
func (s *session) pause(ctx context.Context) error {
	p := &pause{stopped: wake.NewSignal(), over: make(chan struct{})}
	s.paused.Store(p)
	s.server.watch.interrupt()
	select {
	case <-p.stopped:
	case <-s.released:
		return nil
	case <-ctx.Done():
		return s.unanswered(ctx.Err())
	}
	if err := s.server.drain(ctx); err != nil {
		return s.unanswered(err)
	}
	return s.agent.Settle(ctx)
}

// resume reads requests again.
func (s *session) resume() {
	s.server.watch.resume()
	close(s.paused.Load().over)
}

// leave ends a paused session, and not its mount.
func (s *session) leave() {
	p := s.paused.Load()
	p.final = true
	close(p.over)
}

func (s *session) unanswered(cause error) error {
	return fmt.Errorf("volume %s did not answer its last requests: %w", s.export, cause)
}
