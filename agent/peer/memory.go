package peer

import (
	"fmt"
	"sync"
)

// Memory is a Network within one process, on which a call to a peer is a call to its method. The zero value has no
// peers.
type Memory struct {
	mu    sync.RWMutex
	peers map[string]Peer
}

// Listen makes p the peer at an address. With nil, nothing answers there.
func (m *Memory) Listen(address string, p Peer) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.peers == nil {
		m.peers = map[string]Peer{}
	}
	m.peers[address] = p
}

// Peer implements Network.
func (m *Memory) Peer(_, address string) (Peer, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if p := m.peers[address]; p != nil {
		return p, nil
	}
	return nil, fmt.Errorf("nothing answers at %s", address)
}
