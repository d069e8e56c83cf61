package overlay

import "github.com/paceline-io/paceline/pkg/disk"

// A mark gives the sectors of a span one word, or each its checksum. It changes only memory, but takes the space that
// storing it will need, so that a full disk fails no flush.
type mark struct {
	span
	all  word   // summed if there are sums
	sums []word // from the start of the span
}

func (m *sectorMap) markAll(s span, w word) error { return m.mark(mark{span: s, all: w}) }

func (m *sectorMap) markSums(off int64, sums []word) error {
	return m.mark(mark{span{off, off + int64(len(sums))*disk.SectorSize}, summed, sums})
}

// A need is what a mark lacks to go on: a stored node in memory, or the space for a new one.
type need struct {
	nodeID
	space bool
}

func (m *sectorMap) mark(k mark) error {
	if err := m.allocateRoot(); err != nil {
		return err
	}
	var met need
	for k.start < k.end {
		lacking, ok := m.markInMemory(&k, met)
		var err error
		switch {
		case ok:
		case lacking.space:
			met, err = lacking, m.allocate(lacking.nodeID)
		default:
			err = m.fetch(lacking.nodeID)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (m *sectorMap) allocate(id nodeID) error {
	return m.file.Allocate(m.offsetOf(id), id.storedSize())
}

// allocateRoot has work only in an overlay of version 1 that has not changed yet.
func (m *sectorMap) allocateRoot() error {
	m.mu.RLock()
	root, needed := m.root.nodeID, m.root.fresh && m.version == 0
	m.mu.RUnlock()
	if !needed {
		return nil
	}
	return m.allocate(root)
}

// markInMemory applies as much of the start of k as one node takes, and leaves the rest in k.
func (m *sectorMap) markInMemory(k *mark, met need) (lacking need, ok bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	n := m.root
	for n.level > 0 && !m.covers(k, n) {
		i := n.index(k.start)
		w, child := n.words[i], n.child(i)
		switch {
		case w == k.all:
			k.start = min(k.end, n.offsetOf(i+1))
			return need{}, true
		case w.isBranch() && m.nodes[child] == nil:
			return need{child, false}, false
		case w.isBranch():
		case met != need{child, true}:
			return need{child, true}, false
		default:
			m.nodes[child] = newNode(child, w)
			m.touch(m.nodes[child])
		}
		if k.all == lost || w == lost || w == branchWithLoss {
			m.set(n, i, branchWithLoss)
		} else {
			m.set(n, i, branch)
		}
		n = m.nodes[child]
	}
	m.fill(n, k)
	return need{}, true
}

// covers reports whether k gives one word to all that the word of an inner node at its start stands for.
func (m *sectorMap) covers(k *mark, n *node) bool {
	i := n.index(k.start)
	return k.sums == nil && k.start == n.offsetOf(i) && k.end >= min(n.offsetOf(i+1), m.header.Size)
}

// fill sets the words of a node that k covers. It needs mu.
func (m *sectorMap) fill(n *node, k *mark) {
	first := n.index(k.start)
	if k.sums != nil {
		count := copy(n.words[first:], k.sums)
		k.start, k.sums = n.offsetOf(first+count), k.sums[count:]
		m.touch(n)
		return
	}
	for i := first; i < fanout && k.start < k.end && m.covers(k, n); i++ {
		if n.level > 0 && n.words[i].isBranch() {
			m.dropTree(n.child(i))
		}
		m.set(n, i, k.all)
		k.start = n.offsetOf(i + 1)
	}
}

// set needs mu.
func (m *sectorMap) set(n *node, i int, w word) {
	if n.words[i] != w {
		n.words[i] = w
		m.touch(n)
	}
}

// dropTree forgets a node that is losing its branch, with its descendants. It needs mu.
func (m *sectorMap) dropTree(top nodeID) {
	m.epoch++
	delete(m.nodes, top)
	delete(m.unsynced, top)
	if top.level == 0 {
		return
	}
	for id := range m.nodes {
		if id.level < top.level && nodeAt(top.level, id.start) == top {
			delete(m.nodes, id)
			delete(m.unsynced, id)
		}
	}
}
