package pool

import (
	"fmt"
	"maps"
	"slices"

	"github.com/paceline-io/paceline/pkg/placement"
)

// Layout says where chunks belong. SIEVE depends on history, so a layout is state: each one is derived from the one
// before by Next, and never from the nodes alone.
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

// Next returns the layout for the given capacities, in bytes by node name, and whether it differs from l. Nodes of
// no capacity are left out. With no node left, l stands: it still says where the data is.
func (l Layout) Next(capacities map[string]int64, copies int) (Layout, bool, error) {
	var nodes []placement.Node
	for _, name := range slices.Sorted(maps.Keys(capacities)) {
		if capacities[name] > 0 {
			nodes = append(nodes, placement.Node{Name: name, Capacity: uint64(capacities[name])})
		}
	}
	if len(nodes) == 0 || l.Table != nil && copies == l.Copies && slices.Equal(nodes, l.Table.Nodes()) {
		return l, false, nil
	}

	derive := placement.New
	if l.Table != nil {
		derive = l.Table.Update
	}
	table, err := derive(nodes)
	if err != nil {
		return l, false, fmt.Errorf("computing placement: %w", err)
	}
	return Layout{Format: Format, PoolID: l.PoolID, Epoch: l.Epoch + 1, Copies: copies, Table: table, Previous: l.Table}, true, nil
}

// Owners returns the nodes that keep the copies of the object with the given key.
func (l Layout) Owners(key uint64) []string {
	if l.Table == nil {
		return nil
	}
	return l.Table.Locate(nil, key, l.Copies)
}

// PreviousOwners returns the nodes that kept them in the epoch before.
func (l Layout) PreviousOwners(key uint64) []string {
	if l.Previous == nil {
		return nil
	}
	return l.Previous.Locate(nil, key, l.Copies)
}
