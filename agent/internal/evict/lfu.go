package evict

// ranks is how many can be occupied at once: from the age to the age plus 1 plus maxUses.
const ranks = maxUses + 2

// lfu is LFU with dynamic ageing. When an entry arrives or is used, its rank becomes the cache's age plus 1 plus its
// uses. The lowest rank is evicted, oldest first, and becomes the age. So the age catches up with a favourite that is
// no longer used. Since uses saturate, the ranks fit a ring of lists, and no heap is needed.
type lfu struct {
	ring [ranks]list
	age  uint8 // modulo ranks
}

func (p *lfu) add(e *entry) {
	e.queue = (p.age + 1 + e.uses) % ranks
	p.ring[e.queue].push(e)
}

func (p *lfu) use(e *entry) {
	p.remove(e)
	p.add(e)
}

func (p *lfu) remove(e *entry) { p.ring[e.queue].remove(e) }

func (p *lfu) victim() *entry {
	for p.ring[p.age].oldest == nil {
		p.age = (p.age + 1) % ranks
	}
	return p.ring[p.age].oldest
}

func (*lfu) count(uint64) {}
func (*lfu) resize(int64) {}
