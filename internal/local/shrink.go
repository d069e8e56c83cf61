package local

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path"
	"path/filepath"
	"slices"
	"time"

	"github.com/paceline-io/paceline/internal/base/record"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/pool"
)

const drainInterval = 200 * time.Millisecond

// checkRemovable refuses to remove nodes that have volumes, whose writes exist nowhere else.
func (p *Pool) checkRemovable(from, to int) error {
	for node := from; node < to; node++ {
		for _, volume := range p.savedVolumes(node) {
			if volume.Home == "" || len(volume.Layers) > 0 {
				return fmt.Errorf("the pool in %s has %d nodes, and node %d has volume %q: move or delete that first, or start the pool with %[2]d or more",
					p.dir, to, node, volume.Spec.ID)
			}
		}
	}
	return nil
}

// savedVolume is what a node's folder says of a volume. One that has moved away has a Home and no Layers.
type savedVolume struct {
	Spec   pool.VolumeSpec `json:"spec"`
	Home   string          `json:"home"`
	Layers []struct{}      `json:"layers"`
	err    error
}

// savedVolumes does without the node's agent.
func (p *Pool) savedVolumes(node int) (volumes []savedVolume) {
	entries, err := os.ReadDir(filepath.Join(p.nodeDir(node), "volumes"))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return []savedVolume{{err: err}}
	}
	for _, entry := range entries {
		v := savedVolume{Spec: pool.VolumeSpec{ID: entry.Name()}}
		v.err = record.Read(p.files, path.Join(NodeName(node), "volumes", entry.Name(), "volume.json"), &v)
		if errors.Is(v.err, fs.ErrNotExist) { // it is being made or removed, or has lost its description
			v.err = nil
		}
		volumes = append(volumes, v)
	}
	return volumes
}

// drain waits until the given nodes have handed over every copy.
func (p *Pool) drain(ctx context.Context, nodes []int) error {
	slog.Info("Moving chunks off the nodes that no longer store any", "nodes", nodes)
	for wake.Sleep(ctx, drainInterval) {
		reports, err := p.Reports(ctx)
		if err != nil {
			return err
		}
		for _, node := range nodes {
			if troubles := reports[node].Troubles; len(troubles) > 0 {
				return fmt.Errorf("node %d cannot be removed, and keeps its data: %s: %s", node, troubles[0].Task, troubles[0].Error)
			}
		}
		if !slices.ContainsFunc(nodes, func(node int) bool { return reports[node].UsedBytes > 0 }) {
			return nil
		}
	}
	return ctx.Err()
}

// removeNodes forgets the nodes from the given one on, whose agents have stopped, and deletes their folders. The other
// drained nodes become compute nodes.
func (p *Pool) removeNodes(from int, drained []int) error {
	var to int
	err := p.update(func(c *contents) error {
		to, c.Nodes = c.Nodes, from
		for _, node := range drained {
			c.State.ComputeNodes[NodeName(node)] = true
		}
		for node := from; node < to; node++ {
			delete(c.State.Addresses, NodeName(node))
			delete(c.State.ComputeNodes, NodeName(node))
		}
		return p.checkRemovable(from, to)
	})
	for node := from; node < to && err == nil; node++ {
		err = os.RemoveAll(p.nodeDir(node))
	}
	return err
}
