package local

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/paceline-io/paceline/internal/base/wake"
)

// WithComputeHosts appends so many compute nodes on loopback.
func WithComputeHosts(hosts []Host, count int) ([]Host, error) {
	if count < 0 || count > MaxNodes-len(hosts) {
		return nil, fmt.Errorf("beside %d other nodes, a local pool has from 0 to %d compute nodes, not %d", len(hosts), MaxNodes-len(hosts), count)
	}
	return slices.Concat(hosts, slices.Repeat([]Host{{Compute: true}}, count)), nil
}

// assignRoles marks the compute nodes, and returns the nodes that must first hand over their copies, to become one or to leave.
func (c *contents) assignRoles(hosts []Host) (draining []int) {
	for node := range max(c.Nodes, len(hosts)) {
		switch name := NodeName(node); {
		case node < len(hosts) && !hosts[node].Compute:
			delete(c.State.ComputeNodes, name)
		case node < c.Nodes && !c.State.ComputeNodes[name]:
			draining = append(draining, node)
		default:
			c.State.ComputeNodes[name] = true
		}
	}
	return draining
}

// WithComputeNode adds a compute node to a running pool, and calls use once it serves. Then the node is gone with all its
// volumes, as a spot instance would be. It is the pool's last node, so calls must not overlap.
func (p *Pool) WithComputeNode(ctx context.Context, host Host, use func(node int) error) error {
	var node int
	err := p.update(func(c *contents) error {
		node = c.Nodes
		c.Nodes++
		c.State.Addresses[NodeName(node)], c.State.ComputeNodes[NodeName(node)] = "", true
		if host.IP != "" {
			c.IPs[NodeName(node)] = host.IP
		}
		return checkNodes(c.Nodes)
	})
	if err != nil {
		return err
	}

	running, stop := context.WithCancel(ctx)
	ended := make(chan error, 1)
	go func() {
		ended <- p.runChild(running, node, host)
		stop()
	}()
	serves := false
	for !serves && wake.Sleep(running, pollInterval) {
		_, unready := p.Vitals(running, node)
		serves = unready == nil
	}
	if serves {
		err = use(node)
	}
	stop()
	if failure := <-ended; !serves {
		err = failure
	}

	return errors.Join(err, p.update(func(c *contents) error {
		c.Nodes = node
		delete(c.State.Addresses, NodeName(node))
		delete(c.State.ComputeNodes, NodeName(node))
		delete(c.IPs, NodeName(node))
		return nil
	}), os.RemoveAll(p.nodeDir(node)))
}
