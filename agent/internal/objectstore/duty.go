package objectstore

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	// dutyStandIns is how many nodes after a key's owners may take its work over.
	dutyStandIns = 2
	dutyTimeout  = 3 * time.Second
	// Work is left for stalePatience to a node whose state differs from this one's and does not change. A node that cannot
	// do the work may be about to hear of the bucket, and gets unablePatience.
	stalePatience  = 15 * time.Second
	unablePatience = 3 * time.Second
)

// View returns a digest of the state that the node's work with the bucket follows from. It is zero if the node cannot do
// that work.
func (s *Store) View() image.Digest {
	if c := s.current.Load(); c == nil || c.bucket.failure() != nil {
		return image.Digest{}
	}
	return s.view()
}

func (s *Store) view() image.Digest {
	state := s.config.Members.State()
	location := state.Settings.ObjectStore
	text := fmt.Appendf(nil, "%d %q %q %q", state.Layout.Epoch, location.URL, location.Endpoint, state.Tombstones)
	for _, img := range state.Images {
		text = fmt.Appendf(text, " %q", img.ID)
	}
	return image.Sum(text)
}

// roster decides which node does a piece of work: the first of its key's owners and stand-ins that is able to. That only
// saves effort, and nothing goes wrong if two nodes do it. One goroutine uses a roster.
type roster struct {
	able  map[string]bool // by node, for this round
	stale map[string]staleView
}

type staleView struct {
	view  image.Digest
	since time.Time
}

// newRound forgets what the nodes have answered.
func (r *roster) newRound() {
	if r.able = map[string]bool{}; r.stale == nil {
		r.stale = map[string]staleView{}
	}
}

// before returns the nodes that come before this one for some work, and whether this one comes at all.
func (s *Store) before(work string) ([]string, bool) {
	layout, key := s.config.Members.State().Layout, image.Sum([]byte(work)).Key()
	nodes := append(layout.Owners(key), layout.StandIns(key, dutyStandIns)...)
	at := slices.Index(nodes, s.config.Members.Self())
	return nodes[:max(at, 0)], at >= 0
}

// anyAble reports whether one of the nodes can be left to do the work.
func (r *roster) anyAble(ctx context.Context, s *Store, nodes []string) bool {
	return slices.ContainsFunc(nodes, func(node string) bool {
		if _, asked := r.able[node]; !asked {
			r.able[node] = r.ask(ctx, s, node)
		}
		return r.able[node]
	})
}

func (r *roster) ask(ctx context.Context, s *Store, node string) bool {
	var status peer.RebalanceStatus
	err := s.config.Members.Call(ctx, node, dutyTimeout, func(ctx context.Context, p peer.Peer) (err error) {
		status, err = p.Standing(ctx)
		return err
	})
	view := status.ObjectStore
	if err != nil || view == s.view() {
		delete(r.stale, node)
		return err == nil
	}
	if known, ok := r.stale[node]; !ok || known.view != view {
		r.stale[node] = staleView{view, time.Now()}
	}
	if view.IsZero() {
		return time.Since(r.stale[node].since) < unablePatience
	}
	return time.Since(r.stale[node].since) < stalePatience
}
