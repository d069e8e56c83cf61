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
	// stalePatience is how long work is left to a node whose state differs from this one's.
	stalePatience = 15 * time.Second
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
	able       map[string]bool // by node, for this round
	staleSince map[string]time.Time
}

// newRound forgets what the nodes have answered.
func (r *roster) newRound() {
	if r.able = map[string]bool{}; r.staleSince == nil {
		r.staleSince = map[string]time.Time{}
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
	if err != nil || status.ObjectStore.IsZero() || status.ObjectStore == s.view() {
		delete(r.staleSince, node)
		return err == nil && !status.ObjectStore.IsZero()
	}
	if r.staleSince[node].IsZero() {
		r.staleSince[node] = time.Now()
	}
	return time.Since(r.staleSince[node]) < stalePatience
}
