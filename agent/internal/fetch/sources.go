package fetch

import (
	"context"
	"errors"
	"iter"
	"slices"
	"time"

	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	// Disks count as slow while the node's link and processors take no more than slowDiskShare of a fetch.
	slowDiskShare = 0.25
	// fillStandIns is how many nodes may go to the object store in place of a chunk's owners.
	fillStandIns = 2
)

// sources yields the node itself if it has a copy, and then each peer. A prefetch may ask the chunk's first owner before
// the node's own disk.
func (f *Fetcher) sources(r *request) iter.Seq[string] {
	return func(yield func(string) bool) {
		first := ""
		if !f.store.Lacks(r.digest) {
			if r.initial == peer.Prefetch {
				first = f.sharedSource(r.digest)
			}
			if first != "" && !yield(first) || !yield(f.members.Self()) {
				return
			}
		}
		for node := range f.members.Holders(r.digest.Key()) {
			if node != first && !yield(node) {
				return
			}
		}
	}
}

// sharedSource returns the peer that reads a chunk from disk for the rest of the fleet, if disks are slow. Were each owner
// to read its own copy as well, the pool's disks would do the same work once for each copy.
func (f *Fetcher) sharedSource(digest image.Digest) string {
	if share := f.OwnShare(); share == 0 || share > slowDiskShare {
		return ""
	}
	owners := f.members.State().Layout.Owners(digest.Key())
	if len(owners) == 0 || owners[0] == f.members.Self() || f.members.Suspected(owners[0]) {
		return ""
	}
	return owners[0]
}

// sourceList hands out the sources of one try, one at a time: the nodes that should have a copy, then one that can fetch
// it from the object store, and then all others. Nearly every fetch needs only the first, so the others are listed when
// the second is asked for. iter.Pull would cost each fetch a goroutine.
type sourceList struct {
	fetcher *Fetcher
	request *request
	open    map[string]time.Time // the nodes that have yet to answer

	first          string
	listed         bool
	likely, others []string
	filling        []string // the nodes that have been asked to go to the object store
}

// next returns "" if there is no source for now. Without anyNode, it leaves out those that are not likely to help.
func (l *sourceList) next(anyNode bool) (node string, _ peer.Route) {
	f, r := l.fetcher, l.request
	if l.first == "" && !l.listed {
		for l.first = range f.sources(r) {
			if r.initial == peer.Upkeep || l.first == f.members.Self() {
				return l.first, peer.Direct
			}
			return l.first, peer.OrRelay
		}
	}
	if !l.listed {
		l.list()
	}
	if len(l.likely) > 0 {
		node, l.likely = l.likely[0], l.likely[1:]
		return node, peer.Direct
	}
	if node = l.filler(); node != "" {
		l.filling = append(l.filling, node)
		l.others = slices.DeleteFunc(l.others, func(other string) bool { return other == node })
		return node, peer.OrObjectStore
	}
	if anyNode && len(l.others) > 0 {
		node, l.others = l.others[0], l.others[1:]
	}
	return node, peer.Direct
}

func (l *sourceList) list() {
	m, key := l.fetcher.members, l.request.digest.Key()
	layout := m.State().Layout
	holders := slices.Concat(layout.Owners(key), layout.PreviousOwners(key), []string{m.Self()})
	for node := range l.fetcher.sources(l.request) {
		switch {
		case node == l.first:
		case slices.Contains(holders, node) && !m.Suspected(node):
			l.likely = append(l.likely, node)
		default:
			l.others = append(l.others, node)
		}
	}
	l.listed = true
}

// filler returns the next node to fetch the chunk from the object store, or "". All readers pick an owner, so that the
// store is asked once for each copy at most. Only if every owner is down do they pick a stand-in, and at last themselves.
func (l *sourceList) filler() string {
	m, key := l.fetcher.members, l.request.digest.Key()
	state := m.State()
	if state.Settings.ObjectStore.URL == "" {
		return ""
	}
	nodes := slices.DeleteFunc(state.Layout.Owners(key), m.Down)
	if len(nodes) == 0 {
		nodes = slices.DeleteFunc(state.Layout.StandIns(key, fillStandIns), m.Down)
	}
	if len(nodes) == 0 {
		nodes = []string{m.Self()}
	}
	nodes = slices.DeleteFunc(nodes, func(node string) bool {
		_, isOpen := l.open[node]
		return isOpen || slices.Contains(l.filling, node)
	})
	if len(nodes) == 0 {
		return ""
	}
	return nodes[max(0, slices.IndexFunc(nodes, func(node string) bool { return !m.Suspected(node) }))]
}

// recordWinner learns from the node that delivered a chunk. open says when each node that had not failed was asked.
func (f *Fetcher) recordWinner(r *request, winner string, open map[string]time.Time) {
	f.members.Trust(winner)
	if r.initial == peer.Demand {
		f.window.miss()
		f.latency.observe(time.Since(open[winner]))
	}
	for node, asked := range open {
		if asked.Before(open[winner]) {
			f.members.Overtaken(node)
		}
	}
}

// recordFailure learns from a call that failed.
func (f *Fetcher) recordFailure(ctx context.Context, r *request, node string, err error) {
	self := node == f.members.Self()
	switch {
	case ctx.Err() != nil || errors.Is(err, peer.ErrNotFound) || errors.Is(err, peer.ErrObjectStore):
	case errors.Is(err, image.ErrCorrupt) && self:
		f.log.Warn("Removing a damaged chunk", "chunk", r.digest, "error", errors.Join(err, f.store.Reject(r.digest)))
	case errors.Is(err, image.ErrCorrupt):
		f.log.Warn("A peer sent a damaged chunk", "chunk", r.digest, "peer", node)
	case r.priority() != peer.Demand && errors.Is(err, context.DeadlineExceeded): // it may only have had more urgent work
	case !self:
		f.members.Suspect(node)
	}
}
