package overlay

import (
	"bytes"
	"cmp"
	"maps"
	"slices"
)

// mapChanges is a copy of the nodes that were unsynced at one moment.
type mapChanges struct {
	version int64
	levels  [levels][]changedNode
	header  *header // nil unless it has changed
}

type changedNode struct {
	node   *node
	fresh  bool
	at     int64
	stored []byte
}

// changes returns what store must write to make the marks so far durable.
func (m *sectorMap) changes() mapChanges {
	m.mu.RLock()
	defer m.mu.RUnlock()
	c := mapChanges{version: m.version}
	for id := range m.unsynced {
		n, at := m.nodes[id], m.offsetOf(id)
		c.levels[id.level] = append(c.levels[id.level], changedNode{n, n.fresh, at, n.encode(m.seed, at)})
	}
	if m.root.fresh && m.unsynced[m.root.nodeID] != 0 || m.storedSize != m.header.Size {
		c.header = new(m.header)
	}
	return c
}

// store makes changes durable. The data that they stand for must be so already. After an error all stays unsynced.
//
// The header is to the root as a branch is to a node. So the first store migrates an overlay of version 1, in one step.
func (m *sectorMap) store(c mapChanges) error {
	isFresh := func(n changedNode) bool { return n.fresh }
	unsynced := false
	for _, nodes := range c.levels {
		if err := m.writeNodes(nodes); err != nil {
			return err
		}
		if unsynced = unsynced || len(nodes) > 0; slices.ContainsFunc(nodes, isFresh) {
			if err := m.file.Sync(); err != nil {
				return err
			}
			unsynced = false
		}
	}
	if unsynced {
		if err := m.file.Sync(); err != nil {
			return err
		}
	}
	if c.header != nil {
		if err := writeHeader(m.file, *c.header); err != nil {
			return err
		}
		if err := m.file.Sync(); err != nil {
			return err
		}
	}
	m.stored(c)
	return nil
}

// writeNodes writes neighbours in one call.
func (m *sectorMap) writeNodes(nodes []changedNode) error {
	slices.SortFunc(nodes, func(a, b changedNode) int { return cmp.Compare(a.at, b.at) })
	var buffer []byte
	for len(nodes) > 0 {
		at := nodes[0].at
		for buffer = buffer[:0]; len(nodes) > 0 && nodes[0].at == at+int64(len(buffer)) && len(buffer) < longWrite; nodes = nodes[1:] {
			buffer = append(buffer, nodes[0].stored...)
		}
		if _, err := m.file.WriteAt(buffer, at); err != nil {
			return err
		}
	}
	return nil
}

func (m *sectorMap) stored(c mapChanges) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, nodes := range c.levels {
		for _, n := range nodes {
			n.node.fresh, n.node.incomplete = false, false
		}
	}
	if c.header != nil {
		m.storedSize = c.header.Size
	}
	maps.DeleteFunc(m.unsynced, func(_ nodeID, version int64) bool { return version <= c.version })
	m.epoch++
	m.evict(maxNodes)
}

// storedHeader returns the header, and whether the drive has been given it.
func (m *sectorMap) storedHeader() (_ header, stored bool) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.header, !m.root.fresh && m.storedSize == m.header.Size
}

// unsyncedNodes returns how many nodes the next store would write.
func (m *sectorMap) unsyncedNodes() int {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return len(m.unsynced)
}

// compareWithFile has the next store write the nodes in memory that the file does not have as they are. Memory would
// otherwise hide their damage until it is too late to mend. A node that was read with damage is read again instead.
func (m *sectorMap) compareWithFile() {
	m.mu.RLock()
	nodes := slices.Collect(maps.Values(m.nodes))
	m.mu.RUnlock()
	for _, n := range nodes {
		at, stored := m.offsetOf(n.nodeID), make([]byte, n.storedSize())
		_, err := m.file.ReadAt(stored, at)
		m.mu.Lock()
		switch {
		case m.nodes[n.nodeID] != n || m.unsynced[n.nodeID] != 0 || n.fresh:
		case n.incomplete && n != m.root:
			delete(m.nodes, n.nodeID)
		case !n.incomplete && (err != nil || !bytes.Equal(stored, n.encode(m.seed, at))):
			m.touch(n)
		}
		m.mu.Unlock()
	}
}
