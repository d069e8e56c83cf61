package mounter

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/paceline-io/paceline/internal/base/wake"
)

const (
	// restTimeout bounds the waits that cost guests nothing: for the agent to catch up, and for calls to end.
	restTimeout = 2 * time.Second
	// All mounts stand still until the slowest has answered its requests. The bound on that doubles with each attempt that
	// misses it, or a node with a slow drive could never be upgraded.
	firstDrainTimeout   = 250 * time.Millisecond
	longestDrainTimeout = 2 * time.Second
	// retryPause is how long an owner serves undisturbed after an attempt, beyond four times what that cost the guests.
	retryPause = 250 * time.Millisecond
	// An owner that is told to stop looks this long for a successor that is there.
	lastLook = 100 * time.Millisecond
)

var errShared = errors.New("the successor is too old for a volume that pods have shared, and must wait until that is unmounted")

// mountSet is the mounts of an owner.
type mountSet interface {
	list() []*volume
	// holdCalls waits for the calls under way, and makes new ones wait until resumeCalls. After an error none is held.
	holdCalls(context.Context) (*holdings, error)
	resumeCalls()
}

// awaitSuccessor reports true once a successor has taken the mounts. It reports false if ctx has ended and none has come
// within wait, or the one that came has gone. It never gives up on one that waits, since ending would fail every mount.
func (o *owner) awaitSuccessor(ctx context.Context, mounts mountSet, wait time.Duration) bool {
	// While ctx lasts a successor is welcome at any time.
	welcome, endWelcome := context.WithCancel(context.WithoutCancel(ctx))
	defer endWelcome()
	attempts, endAttempts := context.WithCancel(context.WithoutCancel(ctx))
	defer endAttempts()
	defer context.AfterFunc(ctx, func() {
		if len(liveSessions(mounts.list())) == 0 {
			endWelcome()
			endAttempts()
			return
		}
		time.AfterFunc(max(wait, lastLook), endWelcome)
	})()

	for attempts.Err() == nil {
		successor, err := o.acceptSuccessor(welcome, attempts)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			break
		}
		var paused time.Duration
		if err == nil {
			paused, err = o.give(attempts, successor, mounts)
			_ = successor.Close()
		}
		if err == nil {
			o.successors.close()
			o.successors = nil
			return true
		}
		o.log.Warn("A hand-over failed, and the mounts stay here", "error", err)
		wake.Sleep(attempts, retryPause+4*paused)
	}
	return false
}

// acceptSuccessor waits until welcome ends. After that it still takes one that is queued.
func (o *owner) acceptSuccessor(welcome, attempts context.Context) (peer, error) {
	listener, err := o.successors.listener()
	if err != nil {
		return peer{}, err
	}
	defer listener.Close()
	defer context.AfterFunc(welcome, func() { _ = listener.SetDeadline(time.Now().Add(lastLook)) })()
	defer context.AfterFunc(attempts, func() { _ = listener.SetDeadline(time.Now()) })()
	conn, err := listener.acceptRoot()
	return newPeer(conn), err
}

// give is the owner's side of a hand-over. It tries until the successor has the mounts or has gone, or until ctx ends.
// It returns how long its last attempt kept requests waiting.
func (o *owner) give(ctx context.Context, successor peer, mounts mountSet) (paused time.Duration, _ error) {
	version, err := o.greet(successor)
	if err != nil {
		return 0, err
	}
	a := attempt{owner: o, successor: successor, version: version, mounts: mounts, drainTimeout: firstDrainTimeout}
	for {
		err := a.run(ctx)
		mayPass := errors.Is(err, context.DeadlineExceeded) || errors.Is(err, errShared)
		if !mayPass || errors.Is(err, errHungUp) {
			return a.paused, err
		}
		successor.startStep()
		if err := successor.send(message{Step: stepWait, Reason: err.Error()}, noDescriptor); err != nil {
			return a.paused, err
		}
		if !wake.Sleep(ctx, retryPause+4*a.paused) {
			return a.paused, err
		}
	}
}

// greet returns the latest version that both speak.
func (o *owner) greet(successor peer) (version int, _ error) {
	successor.startStep()
	hello, err := successor.expect(stepHello)
	for _, known := range handoverVersions {
		if slices.Contains(hello.Versions, known) {
			version = known
		}
	}
	switch {
	case err != nil:
	case version == 0:
		err = fmt.Errorf("it hands over in version %d or %d, and the successor speaks %v", firstVersion, sharingVersion, hello.Versions)
	case hello.Scope != o.scope:
		err = fmt.Errorf("it serves %s, and the successor %s", o.scope, hello.Scope)
	}
	if err != nil {
		_ = successor.send(message{Step: stepRefuse, Reason: err.Error()}, noDescriptor) // it may have gone
	}
	return version, err
}

// attempt tries to bring the mounts to rest and pass them to one successor.
type attempt struct {
	*owner
	successor    peer
	version      int
	mounts       mountSet
	drainTimeout time.Duration
	paused       time.Duration // how long the last run kept requests waiting
}

// run leaves everything as it was if it fails.
func (a *attempt) run(ctx context.Context) error {
	a.paused = 0
	// A volume that is stuck already is found here, before any other is paused for it.
	err := onEach(ctx, restTimeout, liveSessions(a.mounts.list()), func(s *session, ctx context.Context) error { return s.agent.Settle(ctx) })
	if err != nil {
		return err
	}
	resting, cancel := context.WithTimeout(ctx, restTimeout)
	defer cancel()
	h, err := a.mounts.holdCalls(resting)
	if err != nil {
		return err
	}
	if err = a.pass(ctx, h); err != nil {
		a.mounts.resumeCalls()
	}
	return err
}

func (a *attempt) pass(ctx context.Context, h *holdings) error {
	for _, v := range h.volumes {
		if a.version < sharingVersion && !v.plain() {
			return fmt.Errorf("volume %s: %w", v.first.Export, errShared)
		}
	}
	a.successor.startStep()
	if err := a.successor.send(message{Step: stepPrepare, Versions: []int{a.version}}, noDescriptor); err != nil {
		return err
	}
	if _, err := a.successor.expect(stepReady); err != nil {
		return err
	}

	sessions, start := liveSessions(h.volumes), time.Now()
	err := onEach(ctx, a.drainTimeout, sessions, (*session).pause)
	if err == nil {
		err = a.offer(h)
	}
	if a.paused = time.Since(start); err != nil {
		a.drainTimeout = min(2*a.drainTimeout, longestDrainTimeout)
		for _, s := range sessions {
			s.resume()
		}
		return err
	}
	a.log.Info("Handed the mounts over", "mounts", len(h.volumes), "pause", a.paused)
	for _, s := range sessions {
		s.leave()
	}
	for _, s := range sessions {
		<-s.released
	}
	return nil
}

// offer returns nil if the successor has taken the mounts. After an error it never will.
func (a *attempt) offer(h *holdings) error {
	a.successor.startStep()
	if err := a.describe(h); err != nil {
		return err
	}
	_, err := a.successor.expect(stepTake)
	if err == nil {
		return nil
	}
	_ = a.successor.CloseRead() // it cannot fail on an open socket, and the next read cannot wait
	_ = a.successor.SetDeadline(time.Time{})
	if _, late := a.successor.expect(stepTake); late == nil {
		return nil
	}
	return err
}

func (a *attempt) describe(h *holdings) (err error) {
	send := func(m message, fd int) {
		if err == nil {
			err = a.successor.send(m, fd)
		}
	}
	for _, v := range h.volumes {
		known := v.last
		if len(v.targets) > 0 {
			known = v.targets[0]
		}
		state, fd := &volumeState{Mount: known.Mount, Named: known.named}, noDescriptor
		var following []target
		if !v.plain() {
			state.Sharing, following = &sharingState{Device: v.device}, v.targets
		}
		if s := v.session.Load(); s != nil && s.ended() {
			state.Ended = true
		} else if s != nil {
			state.Session, fd = s.state(), s.server.device
		}
		send(message{Step: stepVolume, Volume: state}, fd)
		for _, at := range following {
			send(message{Step: stepTarget, Volume: &volumeState{Mount: at.Mount, Named: at.named}}, noDescriptor)
		}
	}
	for _, target := range h.orphans {
		send(message{Step: stepOrphan, Target: target}, noDescriptor)
	}
	if h.calls != nil {
		send(message{Step: stepCalls}, h.calls.fd)
	}
	send(message{Step: stepSuccessors}, a.successors.fd)
	send(message{Step: stepOffer}, noDescriptor)
	return err
}

func liveSessions(volumes []*volume) (sessions []*session) {
	for _, v := range volumes {
		if s := v.session.Load(); s != nil && !s.ended() {
			sessions = append(sessions, s)
		}
	}
	return sessions
}

// onEach calls wait for all sessions at once, within one time limit.
func onEach(ctx context.Context, limit time.Duration, sessions []*session, wait func(*session, context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	var group errgroup.Group
	for _, s := range sessions {
		group.Go(func() error { return wait(s, ctx) })
	}
	return group.Wait()
}
