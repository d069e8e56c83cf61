package placesim

import (
	"math"
	"slices"

	"github.com/paceline-io/paceline/pkg/placement"
)

// stretch is the paper's s: how many intervals cover a point, on average. frames cut the ring up for lookups.
const (
	stretch = 64
	frames  = 1 << 10
)

// share is SHARE. Each node has an interval of the ring whose length follows its capacity, and a key goes to one of the
// intervals that cover it, by a strategy for equal nodes. That is rendezvous hashing here, which is the limit of
// nearest-neighbour with ever more points.
type share struct {
	first  string
	frames [frames][]interval // those that reach into each
}

// interval goes once round the ring at most, so a large node has several.
type interval struct {
	node          string
	seed          uint64
	start, length uint64
}

func newShare(_ picker, nodes []placement.Node) (picker, error) {
	s, total := &share{first: nodes[0].Name}, capacityOf(nodes)
	for _, node := range nodes {
		turns := stretch * float64(node.Capacity) / total
		for turn := 0.0; turn < turns; turn++ {
			i := interval{node.Name, hash(seedOf(node.Name), 1+uint64(turn)), hash(seedOf(node.Name), 0), math.MaxUint64}
			if turns-turn < 1 {
				i.length = uint64((turns-turn)*(1<<53)) << 11
			}
			for f := range min(frames, below(i.length, frames)+2) {
				frame := &s.frames[(below(i.start, frames)+f)%frames]
				*frame = append(*frame, i)
			}
		}
	}
	return s, nil
}

func (s *share) pick(point uint64) string {
	winner, best := s.first, uint64(0)
	for _, i := range s.frames[below(point, frames)] {
		if point-i.start <= i.length {
			if score := hash(point, i.seed); score > best {
				winner, best = i.node, score
			}
		}
	}
	return winner
}

// rendezvous is weighted rendezvous hashing: every node draws a lot for every key, and the best ones win.
type rendezvous struct {
	nodes  []placement.Node
	seeds  []uint64
	copies int
}

func newRendezvous(nodes []placement.Node, copies int) rendezvous {
	r := rendezvous{nodes: nodes, copies: copies}
	for _, node := range nodes {
		r.seeds = append(r.seeds, seedOf(node.Name))
	}
	return r
}

func (r rendezvous) Locate(dst []string, key uint64) []string {
	var scores [8]float64 // best first
	var winners [8]int
	for i, node := range r.nodes {
		score := float64(node.Capacity) / -math.Log(fraction(hash(key, r.seeds[i])))
		for at := r.copies - 1; at >= 0 && score > scores[at]; at-- {
			if at+1 < r.copies {
				scores[at+1], winners[at+1] = scores[at], winners[at]
			}
			scores[at], winners[at] = score, i
		}
	}
	for _, i := range winners[:r.copies] {
		dst = append(dst, r.nodes[i].Name)
	}
	return dst
}

// twoChoice is static hashing with the two-choice rule: each copy goes to the emptier of two nodes that it hashes to.
// That depends on the copies before it, so it is looked up here, where a real reader would have to ask both.
type twoChoice struct {
	nodes   []placement.Node
	copies  uint64
	holders []uint16
}

func newTwoChoice(nodes []placement.Node, copies int, objects uint64) twoChoice {
	t := twoChoice{nodes, uint64(copies), make([]uint16, 0, objects*uint64(copies))}
	ends, held, total := make([]float64, len(nodes)), make([]float64, len(nodes)), 0.0
	for i, node := range nodes {
		total += float64(node.Capacity)
		ends[i] = total
	}
	for key := range objects {
		first, try := len(t.holders), uint64(0)
		candidate := func() int {
			for ; ; try++ {
				i, _ := slices.BinarySearch(ends, fraction(hash(key, try))*total)
				if try >= maxPicks {
					i = int(try) % len(nodes)
				}
				if !slices.Contains(t.holders[first:], uint16(i)) {
					try++
					return i
				}
			}
		}
		for range copies {
			a, b := candidate(), candidate()
			if (held[b]+1)/float64(nodes[b].Capacity) < (held[a]+1)/float64(nodes[a].Capacity) {
				a = b
			}
			held[a], t.holders = held[a]+1, append(t.holders, uint16(a))
		}
	}
	return t
}

func (t twoChoice) Locate(dst []string, key uint64) []string {
	for _, i := range t.holders[key*t.copies:][:t.copies] {
		dst = append(dst, t.nodes[i].Name)
	}
	return dst
}
