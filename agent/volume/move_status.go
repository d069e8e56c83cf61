package volume

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/paceline-io/paceline/internal/rpc/wire"
)

// moveStatus is what an agent knows of a volume's move and does not store.
type moveStatus struct {
	mu sync.Mutex
	// At the home: who has asked for the volume, and why the last attempt failed.
	requestedBy, failedFor string
	failure                error
	// On a node that wants the volume: how many callers wait for it, whether the home has taken their request, and what
	// holds it up.
	waiters  int
	asked    bool
	obstacle error
	// used is when the node last had a use for the volume.
	used time.Time
}

// request notes that a node wants the volume, unless the attempt that it last asked for has failed. It returns that
// failure once.
func (m *moveStatus) request(node string) *wire.MoveProgress {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case m.failedFor == node:
		m.failedFor = ""
		return &wire.MoveProgress{Obstacle: m.failure.Error(), Failed: true}
	case m.requestedBy == "":
		m.requestedBy = node
	case m.requestedBy != node:
		return &wire.MoveProgress{Obstacle: "it is moving to node " + m.requestedBy}
	}
	return &wire.MoveProgress{}
}

// obstacleIn returns what the home's answer says is in the way. The failure of an attempt that was asked for by an earlier
// caller is not.
func (m *moveStatus) obstacleIn(progress *wire.MoveProgress) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	asked := m.asked
	if m.asked = progress.GetObstacle() == ""; m.asked || progress.GetFailed() && !asked {
		return nil
	}
	return errors.New(progress.GetObstacle())
}

func (m *moveStatus) requester() string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.requestedBy
}

func (m *moveStatus) attemptEnded(err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.failedFor, m.failure = "", err; err != nil {
		m.failedFor = m.requestedBy
	}
	m.requestedBy, m.used = "", time.Now()
}

// wait counts a caller that wants the volume on this node, until done is called.
func (m *moveStatus) wait() (done func()) {
	add := func(n int) {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.asked = m.asked && m.waiters > 0
		m.waiters, m.used, m.obstacle = m.waiters+n, time.Now(), nil
	}
	add(1)
	return func() { add(-1) }
}

func (m *moveStatus) awaited() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.waiters > 0
}

func (m *moveStatus) touch() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.used = time.Now()
}

func (m *moveStatus) idleFor() time.Duration {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.waiters > 0 {
		return 0
	}
	return time.Since(m.used)
}

func (m *moveStatus) setObstacle(err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.obstacle = err
}

func (m *moveStatus) heldUpBy() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.obstacle
}

// moving describes a move for status.
func (v *Volume) moving(st *state) string {
	switch obstacle := v.move.heldUpBy(); {
	case st.MovingTo != "":
		return "It is being copied to node " + st.MovingTo
	case st.Unconfirmed:
		return fmt.Sprintf("It has been handed to node %s, which has yet to confirm that", st.Home)
	case st.Home == "":
		return ""
	case v.wanted(st) && obstacle != nil:
		return fmt.Sprintf("It is to come from node %s, but %v", st.Home, obstacle)
	case v.wanted(st):
		return "It is being copied from node " + st.Home
	case st.Sealed != 0:
		return fmt.Sprintf("It has been copied from node %s, which has yet to say whether it has handed it over", st.Home)
	}
	return ""
}
