package evict

// lru evicts the entry that has gone unused for longest.
type lru struct{ queue list }

func (p *lru) add(e *entry) { p.queue.push(e) }

func (p *lru) use(e *entry) {
	p.remove(e)
	p.add(e)
}

func (p *lru) remove(e *entry) { p.queue.remove(e) }
func (p *lru) victim() *entry  { return p.queue.oldest }
func (*lru) count(uint64)      {}
func (*lru) resize(int64)      {}
