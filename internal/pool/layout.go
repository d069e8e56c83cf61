package pool

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/paceline-io/paceline/pkg/placement"
)

// Layout says where chunks belong. SIEVE depends on history, so a layout is state: each one is derived from the one
// before by Follow, and never from the nodes alone.
type Layout struct {
	Format int    `json:"format"`
	PoolID string `json:"poolID"`
	// Epoch counts layouts from 1. It is 0, and Table is nil, while the pool has never had a node.
	Epoch uint64 `json:"epoch"`
	// Copies is the number of copies wanted. A pool with fewer nodes keeps one on each.
	Copies int              `json:"copies"`
	Table  *placement.Table `json:"table,omitempty"`
	// Previous is the table of the epoch before. Readers try it while chunks are on their way.
	Previous *placement.Table `json:"previous,omitempty"`
}

// NewLayout returns the layout of a pool that has no nodes yet.
func NewLayout(poolID string) Layout {
	return Layout{Format: Format, PoolID: poolID}
}

// Plan is what a layout is derived from.
type Plan struct {
	Nodes   []placement.Node
	Options placement.Options
	// Afresh lays a new table out without regard to the old one, which gives it the most room to change. It is for a
	// pool that holds nothing.
	Afresh bool
}

// Follow returns the layout for a plan, and whether it differs from l. With no node left, l stands: it still says where
// the data is.
func (l Layout) Follow(plan Plan) (Layout, bool, error) {
	nodes := slices.SortedFunc(slices.Values(plan.Nodes), func(a, b placement.Node) int { return cmp.Compare(a.Name, b.Name) })
	plan.Options.Strategy = cmp.Or(plan.Options.Strategy, placement.Sieve)
	if len(nodes) == 0 || l.Table != nil && plan.Options == l.Table.Options() && slices.Equal(nodes, l.Table.Nodes()) {
		return l, false, nil
	}

	derive := placement.New
	if l.Table != nil && !plan.Afresh {
		derive = l.Table.Update
	}
	table, err := derive(nodes, plan.Options)
	if err != nil {
		return l, false, fmt.Errorf("computing placement: %w", err)
	}
	return Layout{Format: Format, PoolID: l.PoolID, Epoch: l.Epoch + 1, Copies: plan.Options.Copies, Table: table, Previous: l.Table}, true, nil
}

// Next is Follow for nodes without zones, given by name with their capacities. Those of no capacity are left out.
func (l Layout) Next(capacities map[string]int64, copies int) (Layout, bool, error) {
	plan := Plan{Options: placement.Options{Copies: copies}}
	for name, capacity := range capacities {
		if capacity > 0 {
			plan.Nodes = append(plan.Nodes, placement.Node{Name: name, Capacity: uint64(capacity)})
		}
	}
	return l.Follow(plan)
}

// Owners returns the nodes that keep the copies of the object with the given key.
func (l Layout) Owners(key uint64) []string {
	if l.Table == nil {
		return nil
	}
	return l.Table.Locate(nil, key)
}

// Position returns how many nodes come before one in the table, or -1 if it is to keep no copies.
func (l Layout) Position(node string) int {
	if l.Table == nil {
		return -1
	}
	return slices.IndexFunc(l.Table.Nodes(), func(n placement.Node) bool { return n.Name == node })
}

// Places reports whether a node is to keep copies.
func (l Layout) Places(node string) bool { return l.Position(node) >= 0 }

// PreviousOwners returns the nodes that kept them in the epoch before.
func (l Layout) PreviousOwners(key uint64) []string {
	if l.Previous == nil {
		return nil
	}
	return l.Previous.Locate(nil, key)
}

// StandIns returns up to count nodes that take the place of a key's owners while those are absent. Nodes in zones that
// have no owner come first.
func (l Layout) StandIns(key uint64, count int) []string {
	if l.Table == nil {
		return nil
	}
	nodes, owners, zones := l.Table.Nodes(), l.Owners(key), map[string]bool{}
	for _, node := range nodes {
		if node.Zone != "" && slices.Contains(owners, node.Name) {
			zones[node.Zone] = true
		}
	}
	var apart, beside []string
	for i, first := 0, int(key%uint64(len(nodes))); i < len(nodes) && len(apart) < count; i++ {
		switch node := nodes[(first+i)%len(nodes)]; {
		case slices.Contains(owners, node.Name):
		case zones[node.Zone]:
			beside = append(beside, node.Name)
		default:
			apart = append(apart, node.Name)
		}
	}
	return append(apart, beside[:min(len(beside), count-len(apart))]...)
}
