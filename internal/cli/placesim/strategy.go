// Package placesim measures how fairly a placement strategy fills nodes, and how much it moves when they change. Beside
// the two of package placement it has those that they are compared with, which no pool can use.
package placesim

import (
	"fmt"
	"hash/fnv"
	"math/bits"
	"slices"
	"strings"

	"github.com/paceline-io/paceline/pkg/placement"
)

// placer is a strategy's state for some nodes. *placement.Table is one.
type placer interface {
	// Locate appends the distinct nodes that hold a key.
	Locate(dst []string, key uint64) []string
}

// A strategy returns the placer that follows another, which is nil at first. Keys are those below objects.
type strategy struct {
	name string
	next func(before placer, nodes []placement.Node, copies int, objects uint64) (placer, error)
}

var strategies = []strategy{
	sieve(placement.Sieve),
	sieve(placement.SieveClassic),
	peer("share", newShare),
	peer("cut-and-paste", newCutAndPaste),
	peer("nearest-neighbour", newRing),
	{"two-choice", func(_ placer, nodes []placement.Node, copies int, objects uint64) (placer, error) {
		return newTwoChoice(nodes, min(copies, len(nodes)), objects), nil
	}},
	{"rendezvous", func(_ placer, nodes []placement.Node, copies int, _ uint64) (placer, error) {
		return newRendezvous(nodes, min(copies, len(nodes))), nil
	}},
}

// Strategies lists the strategies' names.
func Strategies() (names []string) {
	for _, s := range strategies {
		names = append(names, s.name)
	}
	return names
}

func strategyNamed(name string) (strategy, error) {
	at := slices.Index(Strategies(), strings.Replace(name, "neighbor", "neighbour", 1))
	if at < 0 {
		return strategy{}, fmt.Errorf("there is no strategy %q: choose from %s", name, strings.Join(Strategies(), ", "))
	}
	return strategies[at], nil
}

func sieve(name placement.Strategy) strategy {
	return strategy{string(name), func(before placer, nodes []placement.Node, copies int, _ uint64) (placer, error) {
		table, _ := before.(*placement.Table)
		if table == nil {
			table = new(placement.Table)
		}
		return table.Update(nodes, placement.Options{Strategy: name, Copies: copies})
	}}
}

// A picker is a strategy that was published for one copy.
type picker interface {
	// pick returns the node for a random point.
	pick(point uint64) string
}

// maxPicks bounds the picks of one lookup. Nodes too small to be picked by then are taken in turn.
const maxPicks = 1 << 12

// repeating takes further copies in the usual way: it picks again until it has another node.
type repeating struct {
	picker
	nodes  []placement.Node
	copies int
}

func peer(name string, next func(before picker, nodes []placement.Node) (picker, error)) strategy {
	return strategy{name, func(before placer, nodes []placement.Node, copies int, _ uint64) (placer, error) {
		earlier, _ := before.(repeating)
		p, err := next(earlier.picker, nodes)
		return repeating{p, nodes, min(copies, len(nodes))}, err
	}}
}

func (r repeating) Locate(dst []string, key uint64) []string {
	first := len(dst)
	for try := uint64(0); len(dst)-first < r.copies; try++ {
		name := r.nodes[try%uint64(len(r.nodes))].Name
		if try < maxPicks {
			name = r.pick(hash(key, try))
		}
		if !slices.Contains(dst[first:], name) {
			dst = append(dst, name)
		}
	}
	return dst
}

// hash stands for a family of random functions. It is the finaliser of MurmurHash3, twice.
func hash(key, function uint64) uint64 {
	for range 2 {
		key = (key ^ key>>33) * 0xff51afd7ed558ccd
		key = (key ^ key>>33) * 0xc4ceb9fe1a85ec53
		key, function = (key^key>>33)+function*0x9e3779b97f4a7c15+1, 0
	}
	return key
}

func seedOf(name string) uint64 {
	h := fnv.New64a()
	_, _ = h.Write([]byte(name)) // it never fails
	return h.Sum64()
}

// fraction maps a point to (0, 1).
func fraction(point uint64) float64 { return (float64(point>>12) + 0.5) / (1 << 52) }

// below maps a point to a number less than n.
func below(point uint64, n int) int {
	high, _ := bits.Mul64(point, uint64(n))
	return int(high)
}

func capacityOf(nodes []placement.Node) (total float64) {
	for _, node := range nodes {
		total += float64(node.Capacity)
	}
	return total
}
