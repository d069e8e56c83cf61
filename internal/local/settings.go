package local

import (
	"context"

	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/disk"
)

// PaceDisks slows every node's disk to a drive model.
func (p *Pool) PaceDisks(ctx context.Context, model string) error {
	if _, err := disk.ModelNamed(model); err != nil {
		return err
	}
	return p.Configure(ctx, func(s *pool.Settings) { s.DiskModel, s.PaceDisk = model, true })
}

// Configure changes the pool's settings, and returns once every node has them.
func (p *Pool) Configure(ctx context.Context, change func(*pool.Settings)) error {
	err := p.update(func(c *contents) error {
		change(&c.State.Settings)
		return nil
	})
	if err == nil {
		_, err = p.Reports(ctx)
	}
	return err
}

// SetWeight changes a node's share of the chunks, relative to that of a new node, until the pool is started again.
func (p *Pool) SetWeight(node int, weight float64) error {
	return p.update(func(c *contents) (err error) {
		capacities := map[string]int64{}
		for _, placed := range c.State.Layout.Table.Nodes() {
			capacities[placed.Name] = int64(placed.Capacity)
		}
		capacities[NodeName(node)] = int64(weight * nodeCapacity)
		c.State.Layout, _, err = c.State.Layout.Next(capacities, copies)
		return err
	})
}

// State returns what the pool's agents are told.
func (p *Pool) State() (pool.State, error) {
	c, err := p.read()
	return c.State, err
}
