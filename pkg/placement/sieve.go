package placement

import (
	"math/big"
	"math/bits"
)

const (
	// covered is the number of points that belong to some node: half of the space.
	covered = 1 << 63
	// spareLevels is the paper's f: a first table has this many levels more than it has range bits.
	spareLevels = 12
	// fallbackMargin is the paper's t: keys that miss at every level make up at most 2^-t of the fall-back node's share.
	fallbackMargin = 8
)

// rangeBitsFor gives at least two ranges a node. Each node wastes less than one, so the full ranges, which cover at most
// half of the space, always fit beside the partly used ones.
func rangeBitsFor(nodes int) int { return bits.Len(uint(nodes-1)) + 1 }

// deriveFrom lays out t, which so far has only its nodes, as the successor of old. Ranges and levels never get fewer.
func (t *Table) deriveFrom(old *Table) {
	t.rangeBits = max(old.rangeBits, rangeBitsFor(len(t.members)))
	t.fallback = t.chooseFallback(old)
	t.levels = old.levels
	if t.levels == 0 {
		t.levels = t.rangeBits + spareLevels
	}
	for !t.hasEnoughLevels() {
		t.levels++
	}
	for i, length := range t.adjustedLengths() {
		t.members[i].length = length
	}
	t.assignRanges(old)
}

// chooseFallback leaves the role where it is until that node goes or another is more than twice its size.
func (t *Table) chooseFallback(old *Table) int {
	largest := 0
	for i, m := range t.members {
		if m.Capacity > t.members[largest].Capacity {
			largest = i
		}
	}
	if len(old.members) == 0 {
		return largest
	}
	current, ok := t.find(old.members[old.fallback].Name)
	if !ok || t.members[largest].Capacity-t.members[current].Capacity > t.members[current].Capacity {
		return largest
	}
	return current
}

// hasEnoughLevels reports whether the fall-back node's share is at least 2^-(levels-fallbackMargin).
func (t *Table) hasEnoughLevels() bool {
	capacity := new(big.Int).SetUint64(t.members[t.fallback].Capacity)
	total := t.totalCapacity()
	return capacity.Lsh(capacity, uint(t.levels)).Cmp(total.Lsh(total, fallbackMargin)) >= 0
}

func (t *Table) totalCapacity() *big.Int {
	total, capacity := new(big.Int), new(big.Int)
	for _, m := range t.members {
		total.Add(total, capacity.SetUint64(m.Capacity))
	}
	return total
}

// adjustedLengths returns the points that each member should cover. 2^-levels of all keys miss every round and go to
// the fall-back node. To make up for them, another node with the share c covers c / (1 - 2^-levels) of the covered
// half, rounded down, and the fall-back node covers what is left.
func (t *Table) adjustedLengths() []uint64 {
	divisor := t.totalCapacity()
	divisor.Mul(divisor, new(big.Int).SetUint64(1<<t.levels-1))

	lengths := make([]uint64, len(t.members))
	lengths[t.fallback] = covered
	n := new(big.Int)
	for i, m := range t.members {
		if i != t.fallback {
			n.SetUint64(m.Capacity).Lsh(n, uint(63+t.levels))
			lengths[i] = n.Quo(n, divisor).Uint64()
			lengths[t.fallback] -= lengths[i]
		}
	}
	return lengths
}

// assignRanges gives each member the ranges for its length. Members keep what they had in old, and shrink or grow at
// the end of their list. Ranges that this change sets free are handed out first: a point that passes straight from one
// node to another moves keys once, whereas uncovering one point and covering another moves them twice.
func (t *Table) assignRanges(old *Table) {
	var free []uint32
	wasUsed := make([]bool, 1<<t.rangeBits)
	for _, before := range old.members {
		ranges := subdivide(before.ranges, t.rangeBits-old.rangeBits)[:t.rangesFor(before.length)]
		for _, r := range ranges {
			wasUsed[r] = true
		}
		kept := 0
		if i, ok := t.find(before.Name); ok {
			kept = min(len(ranges), t.rangesFor(t.members[i].length))
			t.members[i].ranges = ranges[:kept:kept]
		}
		free = append(free, ranges[kept:]...)
	}
	for r, used := range wasUsed {
		if !used {
			free = append(free, uint32(r))
		}
	}
	for i := range t.members {
		m := &t.members[i]
		missing := t.rangesFor(m.length) - len(m.ranges)
		m.ranges, free = append(m.ranges, free[:missing]...), free[missing:]
	}
}

// subdivide returns a new list that names the same points, in the same order, after ranges were halved so many times.
func subdivide(ranges []uint32, times int) []uint32 {
	parts := make([]uint32, 0, len(ranges)<<times)
	for _, r := range ranges {
		for part := range uint32(1) << times {
			parts = append(parts, r<<times|part)
		}
	}
	return parts
}
