package fetch

import (
	"context"
	"time"

	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/internal/base/bufpool"
	"github.com/paceline-io/paceline/pkg/image"
)

// request asks for a chunk. One that starts in the background is promoted when an instance comes to wait for it.
type request struct {
	digest  image.Digest
	hints   Hints
	initial peer.Priority
	pooled  bool // the plain chunk goes into a buffer, which the caller releases
	// promoted ends when promote is called.
	promoted context.Context
	promote  context.CancelFunc
}

// result is a verified chunk.
type result struct {
	plain, stored   []byte
	buffer          *bufpool.Buffer // that plain may lie in, or nil
	remote, relayed bool
	cost            Cost
	held            time.Duration // by the peer
}

func newRequest(digest image.Digest, priority peer.Priority, hints Hints) *request {
	r := &request{digest: digest, hints: hints, initial: priority}
	r.promoted, r.promote = context.WithCancel(context.Background())
	if priority == peer.Demand {
		r.promote()
	}
	return r
}

func (r *request) priority() peer.Priority {
	if r.promoted.Err() != nil {
		return peer.Demand
	}
	return r.initial
}

// forwardPromotion tells the peer if the request is promoted before stop is called. If that message is lost, only time is.
func (r *request) forwardPromotion(ctx context.Context, p peer.Peer) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	sent := make(chan struct{})
	prevent := context.AfterFunc(r.promoted, func() {
		defer close(sent)
		_ = p.HurryChunk(ctx, r.digest)
	})
	return func() {
		cancel()
		if !prevent() {
			<-sent
		}
	}
}
