package mounter

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"net"
	"net/http"
	"os"
	"slices"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/paceline-io/paceline/internal/base/wake"
)

// acceptPause follows a failure to accept calls. That is no reason to end the mounts.
const acceptPause = 100 * time.Millisecond

// callServer answers calls on a table. Unlike a plain HTTP server, it can stop between calls, drop none, and go on.
type callServer struct {
	*table
	socket *sharedSocket
	http   *http.Server
	open   *semaphore.Weighted // one for each connection, which carries one call

	cancelCalls   context.CancelFunc
	stopAccepting func() // returns once no more connections will be opened
}

// newCallServer starts to answer calls, which outlast ctx. inherited is nil for a mounter that has no predecessor.
func newCallServer(ctx context.Context, c Config, inherited *holdings) (s *callServer, err error) {
	s = &callServer{open: semaphore.NewWeighted(math.MaxInt64)}
	if inherited != nil {
		s.table, s.socket = inheritedTable(c, inherited), inherited.calls
	} else if s.table, err = newTable(c); err != nil {
		return nil, err
	}
	if s.socket == nil {
		if s.socket, err = listenShared("unix", c.Socket); err != nil {
			return nil, err
		}
	}
	ctx, s.cancelCalls = context.WithCancel(context.WithoutCancel(ctx))
	s.http = &http.Server{
		Handler:           handler(s.table),
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ReadHeaderTimeout: time.Minute,
		ConnState:         s.count,
	}
	s.http.SetKeepAlivesEnabled(false)
	s.resumeCalls()
	return s, nil
}

func (s *callServer) count(_ net.Conn, state http.ConnState) {
	switch state {
	case http.StateNew:
		_ = s.open.Acquire(context.Background(), 1) // fails only with its context
	case http.StateClosed:
		s.open.Release(1)
	}
}

func (s *callServer) resumeCalls() {
	ctx, stop := context.WithCancel(context.Background())
	stopped := make(chan struct{})
	s.stopAccepting = func() {
		stop()
		<-stopped
	}
	go func() {
		defer close(stopped)
		for err := s.accept(ctx); ctx.Err() == nil; err = s.accept(ctx) {
			s.Log.Warn("Cannot accept calls for now", "error", err)
			wake.Sleep(ctx, acceptPause)
		}
	}()
}

func (s *callServer) accept(ctx context.Context) error {
	listener, err := s.socket.listener()
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = listener.Close() })()
	return s.http.Serve(listener)
}

// finishCalls accepts no more calls, and waits for those under way.
func (s *callServer) finishCalls(ctx context.Context) error {
	s.stopAccepting()
	if err := s.open.Acquire(ctx, math.MaxInt64); err != nil {
		return fmt.Errorf("a call is still under way: %w", err)
	}
	s.open.Release(math.MaxInt64)
	return nil
}

func (s *callServer) holdCalls(ctx context.Context) (*holdings, error) {
	if err := s.finishCalls(ctx); err != nil {
		s.resumeCalls()
		return nil, err
	}
	h := &holdings{volumes: s.list(), calls: s.socket}
	s.mu.Lock()
	defer s.mu.Unlock()
	h.orphans = slices.Collect(maps.Keys(s.orphans))
	return h, nil
}

// close leaves the socket to a successor.
func (s *callServer) close() {
	s.stopAccepting()
	s.cancelCalls()
	s.socket.close()
}

// shutdown removes the socket, cancels the calls under way and waits for them.
func (s *callServer) shutdown(ctx context.Context) error {
	s.close()
	if err := os.Remove(s.Socket); err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return s.finishCalls(ctx)
}
