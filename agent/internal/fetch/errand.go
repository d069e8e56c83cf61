package fetch

import (
	"context"
	"errors"
	"time"

	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/internal/bufpool"
	"github.com/paceline-io/paceline/pkg/image"
)

// answerTimeout is how long one peer is given.
const answerTimeout = 5 * time.Second

// errand is a search for a chunk.
type errand struct {
	digest image.Digest
	hints  Hints
	began  peer.Priority
	pooled bool // the plain chunk goes into a buffer, which the caller releases
	// urgent ends when an instance waits for the chunk, which hurry says.
	urgent context.Context
	hurry  context.CancelFunc
}

func newErrand(digest image.Digest, priority peer.Priority, hints Hints) *errand {
	e := &errand{digest: digest, hints: hints, began: priority}
	if e.urgent, e.hurry = context.WithCancel(context.Background()); priority == peer.Demand {
		e.hurry()
	}
	return e
}

func (e *errand) priority() peer.Priority {
	if e.urgent.Err() != nil {
		return peer.Demand
	}
	return e.began
}

// found is a verified chunk.
type found struct {
	plain, stored   []byte
	buffer          *bufpool.Buffer // that plain may lie in, or nil
	remote, relayed bool
	cost            Cost
	held            time.Duration // by the peer
}

// ask gets the chunk from a node, or from the relay that it names. A relay that fails costs only time.
func (f *Fetcher) ask(ctx context.Context, e *errand, node string, route peer.Route) (found, error) {
	got, relay, err := f.call(ctx, e, node, route)
	if err != nil || relay == "" {
		return got, err
	}
	if !f.members.Suspected(relay) {
		if got, again, err := f.call(ctx, e, relay, peer.AsRelay); err == nil && again == "" {
			got.relayed = true
			return got, nil
		}
	}
	got, _, err = f.call(ctx, e, node, peer.Direct)
	return got, err
}

func (f *Fetcher) call(ctx context.Context, e *errand, node string, route peer.Route) (got found, relay string, err error) {
	request := peer.ChunkRequest{Digest: e.digest, Priority: e.priority(), Route: route, From: f.members.Self()}
	if e.hints != nil {
		request.Interest = e.hints.Interest()
	}
	err = f.members.Call(ctx, node, answerTimeout, func(ctx context.Context, p peer.Peer) error {
		if request.Priority != peer.Demand {
			defer passOnHurry(ctx, e, p)()
		}
		began, crowd := time.Now(), f.calls.Add(1)
		reply, err := p.GetChunk(ctx, request)
		crowd += f.calls.Add(-1) + 1
		if err != nil {
			return err
		}
		if e.hints != nil {
			e.hints.Merge(reply.Update)
		}
		if relay = reply.Relay; relay != "" && route == peer.OrRelay {
			return nil
		}

		// Calls side by side share the node's link, and a demand read would have had it to itself.
		transfer := (time.Since(began) - reply.Held) * 2 / time.Duration(crowd)
		began = time.Now()
		got, err = f.decodeFor(e, reply.Stored)
		transfer += time.Since(began)
		got.remote, got.held = node != f.members.Self(), reply.Held
		if e.began != peer.Upkeep {
			got.cost = f.costs.judge(transfer, reply.Held, reply.Disk)
		}
		return err
	})
	if err == nil {
		return got, relay, nil
	}
	f.blame(ctx, e, node, err)
	return found{}, "", err
}

// passOnHurry tells the peer if an instance comes to wait before stop is called. If the word is lost, only time is.
func passOnHurry(ctx context.Context, e *errand, p peer.Peer) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	told := make(chan struct{})
	untold := context.AfterFunc(e.urgent, func() {
		defer close(told)
		_ = p.HurryChunk(ctx, e.digest)
	})
	return func() {
		if cancel(); !untold() {
			<-told
		}
	}
}

func (f *Fetcher) blame(ctx context.Context, e *errand, node string, err error) {
	self := node == f.members.Self()
	switch {
	case ctx.Err() != nil || errors.Is(err, peer.ErrNotFound):
	case errors.Is(err, image.ErrCorrupt) && self:
		f.log.Warn("Removing a damaged chunk", "chunk", e.digest, "error", errors.Join(err, f.store.Reject(e.digest)))
	case errors.Is(err, image.ErrCorrupt):
		f.log.Warn("A peer sent a damaged chunk", "chunk", e.digest, "peer", node)
	case e.priority() != peer.Demand && errors.Is(err, context.DeadlineExceeded): // it may only have had better things to do
	case !self:
		f.members.Suspect(node)
	}
}
