package evict

import "cmp"

// The areas of tinyLFU. The last two are its main area.
const (
	window = iota
	probation
	protected
	areas
)

// The window's share of the budget, and the protected area's share of the rest.
const (
	windowPercent    = 1
	protectedPercent = 80
)

// tinyLFU is W-TinyLFU. Entries arrive in a small LRU window. One that leaves the window of a full cache enters the
// main area only if the sketch has seen it more often than the entry that it would displace, so a scan passes through
// the window alone. The main area is a segmented LRU: a use takes an entry from probation to protected, whose overflow
// returns to probation.
type tinyLFU struct {
	areas   [areas]list
	sketch  *sketch
	entries int

	budget, windowBudget, protectedBudget int64
}

func (p *tinyLFU) add(e *entry) {
	p.entries++
	p.sketch.fit(p.entries)
	e.queue = window
	p.areas[window].push(e)
	p.settle()
}

func (p *tinyLFU) use(e *entry) {
	if e.queue == window {
		p.move(e, window)
		return
	}
	p.move(e, protected)
	p.settle()
}

func (p *tinyLFU) remove(e *entry) {
	p.entries--
	p.areas[e.queue].remove(e)
	p.settle()
}

func (p *tinyLFU) victim() *entry {
	candidate := p.candidate()
	incumbent := cmp.Or(p.areas[probation].oldest, p.areas[protected].oldest)
	switch {
	case incumbent == nil:
		return p.areas[window].oldest
	case candidate == nil || p.sketch.estimate(candidate.digest.Key()) > p.sketch.estimate(incumbent.digest.Key()):
		return incumbent
	default:
		return candidate
	}
}

func (p *tinyLFU) count(key uint64) { p.sketch.add(key, p.entries) }

func (p *tinyLFU) resize(budget int64) {
	p.budget = budget
	p.windowBudget = budget / 100 * windowPercent
	p.protectedBudget = (budget - p.windowBudget) / 100 * protectedPercent
	p.settle()
}

// candidate returns the entry that has to leave the window, if any. The newest may always stay.
func (p *tinyLFU) candidate() *entry {
	if w := &p.areas[window]; w.bytes > p.windowBudget && w.oldest != w.newest {
		return w.oldest
	}
	return nil
}

// settle moves what overflows the protected area to probation, and what overflows the window too if that displaces
// nothing.
func (p *tinyLFU) settle() {
	for p.areas[protected].bytes > p.protectedBudget {
		p.move(p.areas[protected].oldest, probation)
	}
	if p.areas[window].bytes+p.areas[probation].bytes+p.areas[protected].bytes > p.budget {
		return
	}
	for e := p.candidate(); e != nil; e = p.candidate() {
		p.move(e, probation)
	}
}

func (p *tinyLFU) move(e *entry, area uint8) {
	p.areas[e.queue].remove(e)
	e.queue = area
	p.areas[area].push(e)
}
