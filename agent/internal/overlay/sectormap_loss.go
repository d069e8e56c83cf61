package overlay

// nextLoss returns the first run of lost sectors from off on. It is empty if there is none.
func (m *sectorMap) nextLoss(off int64) (span, error) {
	for {
		m.mu.Lock()
		found, missing := m.lossUnder(m.root, off)
		m.mu.Unlock()
		if missing == nil {
			return found, nil
		}
		if err := m.fetch(*missing); err != nil {
			return span{}, err
		}
	}
}

// lossUnder searches a node, and turns the branches whose losses have been written over into plain ones. It needs mu.
func (m *sectorMap) lossUnder(n *node, off int64) (found span, missing *nodeID) {
	for i, used := n.index(max(off, n.start)), m.used(n); i < used; i++ {
		switch n.words[i] {
		case lost:
			end := i + 1
			for end < used && n.words[end] == lost {
				end++
			}
			return span{max(off, n.offsetOf(i)), min(m.header.Size, n.offsetOf(end))}, nil
		case branchWithLoss:
			id := n.child(i)
			child := m.nodes[id]
			if child == nil {
				return span{}, new(id)
			}
			if found, missing = m.lossUnder(child, off); missing != nil || found.length() > 0 {
				return found, missing
			}
			if !child.mayHaveLoss() {
				m.set(n, i, branch)
			}
		}
	}
	return span{}, nil
}
