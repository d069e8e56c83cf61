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

// Disks count as slow while the node's link and processors take no more than slowDiskShare of a fetch.
const slowDiskShare = 0.25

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

// sourceList hands out sources one at a time. Nearly every fetch needs only the first, so the others are listed when the
// second is asked for. iter.Pull would cost each fetch a goroutine.
type sourceList struct {
	all    iter.Seq[string]
	first  string
	rest   []string
	listed bool
}

func (l *sourceList) next() (node string, ok bool) {
	if l.first == "" {
		l.all(func(node string) bool { l.first = node; return false })
		return l.first, l.first != ""
	}
	if !l.listed {
		l.rest = slices.DeleteFunc(slices.Collect(l.all), func(node string) bool { return node == l.first })
		l.listed = true
	}
	if len(l.rest) == 0 {
		return "", false
	}
	node, l.rest = l.rest[0], l.rest[1:]
	return node, true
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
	case ctx.Err() != nil || errors.Is(err, peer.ErrNotFound):
	case errors.Is(err, image.ErrCorrupt) && self:
		f.log.Warn("Removing a damaged chunk", "chunk", r.digest, "error", errors.Join(err, f.store.Reject(r.digest)))
	case errors.Is(err, image.ErrCorrupt):
		f.log.Warn("A peer sent a damaged chunk", "chunk", r.digest, "peer", node)
	case r.priority() != peer.Demand && errors.Is(err, context.DeadlineExceeded): // it may only have had more urgent work
	case !self:
		f.members.Suspect(node)
	}
}
