package volume

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/paceline-io/paceline/internal/rpc/wire"
)

// The pause after an attempt that failed doubles from shortestRest to usualRest. After a long attempt it is as long as that,
// up to longestRest. So attempts that keep failing take neither a disk nor a link.
const shortestRest, usualRest, longestRest = 500 * time.Millisecond, 10 * time.Second, time.Minute

// moveStatus is what an agent knows of a volume's move and does not store.
type moveStatus struct {
	mu sync.Mutex
	// At the home: who has asked for the volume, and why the last attempt failed.
	requestedBy, failedFor string
	failure                error
	// On a node that wants the volume: how many callers wait for it, when the home took their request, and what holds it up.
	waiters  int
	asked    time.Time
	obstacle error
	// rest is the pause after the last attempt that failed.
	rest      time.Duration
	restUntil time.Time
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
	switch {
	case progress.GetObstacle() == "":
		m.asked = cmp.Or(asked, time.Now())
		return nil
	case progress.GetFailed() && asked.IsZero():
		return nil
	case progress.GetFailed():
		m.rest = min(longestRest, max(shortestRest, min(2*m.rest, usualRest), time.Since(asked)))
		m.restUntil = time.Now().Add(m.rest)
	}
	m.asked = time.Time{}
	return errors.New(progress.GetObstacle())
}

// resting reports whether it is too soon after a failed attempt to ask for another.
func (m *moveStatus) resting() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return time.Now().Before(m.restUntil)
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

// touch notes a new use of the volume, which does not wait for the pause after an earlier one's attempt.
func (m *moveStatus) touch() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.used, m.asked, m.rest, m.restUntil = time.Now(), time.Time{}, 0, time.Time{}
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
		return fmt.Sprintf("It has yet to come here: %v", obstacle)
	case v.wanted(st):
		return "It is being copied from node " + st.Home
	case st.Sealed != 0:
		return fmt.Sprintf("It has been copied from node %s, which has yet to say whether it has handed it over", st.Home)
	}
	return ""
}
