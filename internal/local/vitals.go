package local

import (
	"context"

	"github.com/paceline-io/paceline/internal/rpc/wire"
)

// Vitals is what an agent's process holds, in which a leak would show.
type Vitals struct {
	Goroutines, Descriptors int
	// HeapBytes is what is left after a collection.
	HeapBytes uint64
}

// Vitals asks a node's agent.
func (p *Pool) Vitals(ctx context.Context, node int) (v Vitals, err error) {
	err = p.call(ctx, node, func(c *nodeClient) error {
		response, err := c.Vitals(ctx, &wire.VitalsRequest{})
		v = Vitals{int(response.GetGoroutines()), int(response.GetDescriptors()), response.GetHeapBytes()}
		return err
	})
	return v, err
}
