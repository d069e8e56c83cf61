// Package placement decides which nodes hold an object, so that every node is filled in proportion to its capacity and
// a change of nodes moves little data.
//
// It implements SIEVE (Brinkmann, Salzwedel and Scheideler, "Compact, adaptive placement schemes for non-uniform
// capacities", SPAA 2002). The nodes cover half of the hash space, each with a part proportional to its capacity. A key
// is hashed again and again until it lands on a covered point, which takes two rounds on average however many nodes
// there are. A change of capacities trims some parts and extends others, and leaves the rest of the space as it was.
//
// So a [Table] depends on its history: one party derives it with [Table.Update] and hands its encoding to the others.
// All arithmetic is on integers, and every architecture places alike.
package placement

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
)

// maxNodes is three times the size of the largest cluster that Kubernetes supports.
const maxNodes = 1 << 14

// Node is a place for objects. Only the ratios of capacities matter.
type Node struct {
	Name     string
	Capacity uint64
}

// Table maps keys to nodes. It is immutable and safe for concurrent use. The zero Table has no nodes.
type Table struct {
	members   []member // sorted by name
	rangeBits int      // the hash space, [0, 2^64), is cut into 2^rangeBits equal ranges
	levels    int      // the rounds of hashing after which a key goes to the fall-back node
	fallback  int      // index in members
	slots     []slot   // by range; derived from members
}

// member is a node with its part of the hash space.
type member struct {
	Node
	length uint64   // the number of points covered
	ranges []uint32 // just enough for length; all are full but the last, which is covered from its lower end
	seed   uint64   // a hash of the name
}

// slot is a range as a lookup sees it.
type slot struct {
	used  uint64 // 0 if the range is free
	owner uint32 // index in members
}

// New lays out a first table. The order of nodes does not matter. It is an error to give no nodes, an empty or repeated
// name, or a capacity of zero.
func New(nodes []Node) (*Table, error) {
	return new(Table).Update(nodes)
}

// Update returns the table for a new set of nodes, which must be as for [New]. It is derived from t so that at most
// about twice the least possible share of keys change their first node. t is left as it is.
func (t *Table) Update(nodes []Node) (*Table, error) {
	next := &Table{members: make([]member, len(nodes))}
	for i, node := range nodes {
		next.members[i].Node = node
	}
	slices.SortFunc(next.members, func(a, b member) int { return cmp.Compare(a.Name, b.Name) })
	if err := checkNodes(next.members); err != nil {
		return nil, fmt.Errorf("placement: %w", err)
	}
	next.deriveFrom(t)
	next.index()
	return next, nil
}

// Nodes returns a copy of the table's nodes, sorted by name.
func (t *Table) Nodes() []Node {
	nodes := make([]Node, len(t.members))
	for i, m := range t.members {
		nodes[i] = m.Node
	}
	return nodes
}

func checkNodes(members []member) error {
	if len(members) == 0 {
		return errors.New("a table needs at least one node")
	}
	if len(members) > maxNodes {
		return fmt.Errorf("%d nodes are more than the limit of %d", len(members), maxNodes)
	}
	for i, m := range members {
		switch {
		case m.Name == "":
			return errors.New("a node has an empty name")
		case m.Capacity == 0:
			return fmt.Errorf("node %q has no capacity", m.Name)
		case i > 0 && m.Name == members[i-1].Name:
			return fmt.Errorf("node %q is listed twice", m.Name)
		case i > 0 && m.Name < members[i-1].Name:
			return fmt.Errorf("node %q is out of order", m.Name)
		}
	}
	return nil
}

// find returns the index of the named member.
func (t *Table) find(name string) (int, bool) {
	return slices.BinarySearchFunc(t.members, name, func(m member, name string) int { return cmp.Compare(m.Name, name) })
}

// width is the number of points in a range.
func (t *Table) width() uint64 { return 1 << (64 - t.rangeBits) }

// rangesFor is the number of ranges that hold length points. No length exceeds half the space, so this cannot overflow.
func (t *Table) rangesFor(length uint64) int { return int((length + t.width() - 1) / t.width()) }

// index fills in what lookups need.
func (t *Table) index() {
	t.slots = make([]slot, 1<<t.rangeBits)
	for i := range t.members {
		m := &t.members[i]
		m.seed = hashName(m.Name)
		left := m.length
		for _, r := range m.ranges {
			t.slots[r] = slot{used: min(left, t.width()), owner: uint32(i)}
			left -= t.slots[r].used
		}
	}
}
