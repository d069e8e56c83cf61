package placement

import (
	"math/bits"
	"slices"
)

// maxRepeats is how many draws may name a node that is already chosen before a lookup stops drawing.
const maxRepeats = 32

// Locate appends to dst the names of the nodes that hold key, and returns the result. It appends the lesser of copies
// and the number of nodes, all distinct, and allocates nothing if dst has room. Asking for more copies only lengthens
// the list. Keys need not be random.
//
// The first node is chosen in exact proportion to capacity. Each further one is chosen in proportion to capacity among
// the nodes that remain, which on unequal nodes gives small ones somewhat more than their share of all copies.
func (t *Table) Locate(dst []string, key uint64, copies int) []string {
	first := len(dst)
	copies = min(copies, len(t.members))
	seed := mix(key)
	for draw, repeats := 0, 0; len(dst)-first < copies; draw++ {
		name := t.members[t.sieve(seed, draw)].Name
		if !slices.Contains(dst[first:], name) {
			dst = append(dst, name)
		} else if repeats++; repeats == maxRepeats {
			return t.race(dst, first, seed, copies)
		}
	}
	return dst
}

// sieve returns the member that one draw names. Every draw has hash functions of its own, so a change to the outcome
// of one leaves the others alone.
func (t *Table) sieve(seed uint64, draw int) int {
	shift, mask := 64-t.rangeBits, t.width()-1
	for level := range t.levels {
		point := hashPoint(seed, draw, level)
		if s := t.slots[point>>shift]; point&mask < s.used {
			return int(s.owner)
		}
	}
	return t.fallback
}

// race completes the list dst[first:] when the chosen nodes hold so much of the capacity that draws keep naming them.
// It is weighted rendezvous hashing over the others: each runs an exponentially distributed distance at a speed equal
// to its capacity. The odds are those of drawing on for ever, and the time is bounded.
func (t *Table) race(dst []string, first int, seed uint64, copies int) []string {
	var chosen [maxNodes / 64]uint64
	for _, name := range dst[first:] {
		i, _ := t.find(name)
		chosen[i/64] |= 1 << (i % 64)
	}
	for len(dst)-first < copies {
		winner, best := -1, uint64(0)
		for i := range t.members {
			if chosen[i/64]&(1<<(i%64)) != 0 {
				continue
			}
			distance := negativeLog2(mix(seed ^ t.members[i].seed))
			if winner < 0 || lessRatio(distance, t.members[i].Capacity, best, t.members[winner].Capacity) {
				winner, best = i, distance
			}
		}
		chosen[winner/64] |= 1 << (winner % 64)
		dst = append(dst, t.members[winner].Name)
	}
	return dst
}

// lessRatio reports whether a/b < c/d.
func lessRatio(a, b, c, d uint64) bool {
	leftHigh, leftLow := bits.Mul64(a, d)
	rightHigh, rightLow := bits.Mul64(c, b)
	return leftHigh < rightHigh || leftHigh == rightHigh && leftLow < rightLow
}
