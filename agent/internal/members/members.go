// Package members is an agent's view of its pool: who should hold what, and how to reach them.
package members

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/internal/base/retry"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/rpc/wire"
)

const (
	// suspicion is about how long a peer that failed is asked after the others. An agent only ever suspects a peer:
	// the control plane alone takes one out of the pool.
	suspicion = 10 * time.Second
	// strikeLimit is how many reads in a row a peer may lose to another copy before it is suspected.
	strikeLimit = 3
)

// ErrNoPool means that the agent has not been told of a pool with nodes.
var ErrNoPool = errors.New("the node is not part of a pool yet")

// Members is safe for concurrent use.
type Members struct {
	self    string
	local   peer.Peer
	network peer.Network
	state   atomic.Pointer[pool.State]

	mu       sync.Mutex
	suspects map[string]suspect
	strikes  map[string]int
}

type suspect struct {
	until time.Time
	down  bool // it has failed, and was not merely slow
}

// New returns the view of the node self, whose own agent is local.
func New(self string, local peer.Peer, network peer.Network) *Members {
	m := &Members{self: self, local: local, network: network, suspects: map[string]suspect{}, strikes: map[string]int{}}
	m.state.Store(&pool.State{})
	return m
}

// Self returns this node's name.
func (m *Members) Self() string { return m.self }

// State returns the current state, which is read-only.
func (m *Members) State() *pool.State { return m.state.Load() }

// SetState replaces it, and forgets the nodes that have left.
func (m *Members) SetState(state pool.State) {
	m.state.Store(&state)
	if connections, ok := m.network.(*peer.GRPC); ok {
		connections.Retain(state.Addresses)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	maps.DeleteFunc(m.suspects, func(_ string, s suspect) bool { return time.Now().After(s.until) })
	maps.DeleteFunc(m.strikes, func(node string, _ int) bool { return state.Addresses[node] == "" })
}

// Peer returns the agent of a node, which may be this one.
func (m *Members) Peer(node string) (peer.Peer, error) {
	if node == m.self {
		return m.local, nil
	}
	address := m.State().Addresses[node]
	if address == "" {
		return nil, fmt.Errorf("node %s has no address", node)
	}
	return m.network.Peer(node, address)
}

// Call runs one call to a node's agent, and gives it up after the timeout.
func (m *Members) Call(ctx context.Context, node string, timeout time.Duration, call func(context.Context, peer.Peer) error) error {
	p, err := m.Peer(node)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if err := call(ctx, p); err != nil {
		return fmt.Errorf("node %s: %w", node, err)
	}
	return nil
}

// Volumes returns the way to the volumes of a node, which may be this one.
func (m *Members) Volumes(node string) (wire.VolumesClient, error) {
	p, err := m.Peer(node)
	if err != nil {
		return nil, err
	}
	if p, ok := p.(wire.VolumePeer); ok {
		return p.Volumes(), nil
	}
	return nil, fmt.Errorf("node %s shares no volumes", node)
}

// Holders yields every other node that may have copies once, the likeliest to hold the object first: its owners and its owners in the
// epoch before, suspects last among them, and then the rest. A former owner that has left the pool is not among them: it
// can never answer, so a chunk that it once had would never count as lost.
func (m *Members) Holders(key uint64) iter.Seq[string] {
	return func(yield func(string) bool) {
		state := m.State()
		seen := map[string]bool{m.self: true}
		offer := func(nodes []string, suspectsToo bool) bool {
			for _, node := range nodes {
				if !seen[node] && !state.ComputeNodes[node] && (suspectsToo || !m.Suspected(node)) {
					if seen[node] = true; !yield(node) {
						return false
					}
				}
			}
			return true
		}
		owners := state.Layout.Owners(key)
		if offer(owners, false) {
			for _, node := range state.Layout.PreviousOwners(key) {
				if _, member := state.Addresses[node]; member {
					owners = append(owners, node)
				}
			}
			_ = offer(owners, false) && offer(owners, true) && offer(slices.Sorted(maps.Keys(state.Addresses)), true)
		}
	}
}

// Overtaken notes that another copy arrived while a node had yet to answer.
func (m *Members) Overtaken(node string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.strikes[node]++; m.strikes[node] >= strikeLimit {
		s := m.suspects[node]
		m.suspects[node] = newSuspect(s.down && time.Now().Before(s.until))
	}
}

// Trust notes that a node has answered in time.
func (m *Members) Trust(node string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.strikes, node)
	delete(m.suspects, node)
}

// Suspect notes that a node failed to answer.
func (m *Members) Suspect(node string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.suspects[node] = newSuspect(true)
}

func newSuspect(down bool) suspect {
	return suspect{until: time.Now().Add(suspicion/2 + rand.N(suspicion)), down: down}
}

// Suspected reports whether a node has recently failed to answer, or been slow to.
func (m *Members) Suspected(node string) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return time.Now().Before(m.suspects[node].until)
}

// Down reports whether a node has recently failed to answer.
func (m *Members) Down(node string) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	s := m.suspects[node]
	return s.down && time.Now().Before(s.until)
}

// Retry calls try until it succeeds, says that its error is final, or the timeout has passed.
func Retry(ctx context.Context, timeout time.Duration, try func() (final bool, err error)) error {
	deadline, pauses := time.Now().Add(timeout), retry.Jittered(20*time.Millisecond, time.Second)
	for {
		final, err := try()
		if err == nil || final || time.Now().After(deadline) {
			return err
		}
		if !wake.Sleep(ctx, pauses.NextBackOff()) {
			return ctx.Err()
		}
	}
}
