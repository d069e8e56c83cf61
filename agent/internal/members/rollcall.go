package members

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	askedAtOnce   = 16
	answerTimeout = 10 * time.Second
)

// All returns the sorted names of the pool's nodes: this one, those with an address, and those in the placement. A
// node that is away is among them until the control plane gives it up.
func (m *Members) All() []string {
	state := m.State()
	nodes := append(slices.Collect(maps.Keys(state.Addresses)), m.self)
	if table := state.Layout.Table; table != nil {
		for _, node := range table.Nodes() {
			nodes = append(nodes, node.Name)
		}
	}
	slices.Sort(nodes)
	return slices.Compact(nodes)
}

// Fingerprint returns a digest of a list that All returned.
func Fingerprint(nodes []string) image.Digest { return image.Sum([]byte(strings.Join(nodes, "\n"))) }

// Each calls the agents of the nodes, some at a time. It returns the error of the first of them that failed.
func (m *Members) Each(ctx context.Context, nodes []string, call func(ctx context.Context, node string, p peer.Peer) error) error {
	var calls errgroup.Group
	calls.SetLimit(askedAtOnce)
	for _, node := range nodes {
		calls.Go(func() error {
			if err := ctx.Err(); err != nil {
				return err
			}
			return m.Call(ctx, node, answerTimeout, func(ctx context.Context, p peer.Peer) error { return call(ctx, node, p) })
		})
	}
	return calls.Wait()
}
