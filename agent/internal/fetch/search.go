package fetch

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/paceline-io/paceline/agent/internal/members"
	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	// answerTimeout is how long one peer is given before the next is asked.
	answerTimeout = 5 * time.Second
	// patience is how long a read waits while a node that may hold the chunk is out of reach. It outlasts an agent's
	// restart, since one I/O error is enough to stop a guest.
	patience = 2 * time.Minute
)

// ErrLost means that every node answered, and none has a sound copy of the chunk.
var ErrLost = errors.New("no node of the pool has a sound copy")

// found is a verified chunk.
type found struct {
	plain, stored []byte
	remote        bool
	queued        time.Duration
}

// Copy returns a chunk in both forms for the pool's own upkeep: in the background, leaving the caches as they are,
// and asking each node only once.
func (f *Fetcher) Copy(ctx context.Context, digest image.Digest) (plain, stored []byte, err error) {
	e := errand{digest: digest}
	e.background.Store(true)
	got, err := f.round(ctx, &e)
	return got.plain, got.stored, err
}

// search asks round after round while a node is out of reach. Nobody waits for a prefetch, so that gets one round.
func (f *Fetcher) search(ctx context.Context, e *errand) (got found, err error) {
	err = members.Retry(ctx, patience, func() (bool, error) {
		got, err = f.round(ctx, e)
		return errors.Is(err, ErrLost) || !f.awaited(e), err
	})
	return got, err
}

// awaited reports whether an instance waits for the errand. If none does, none can join it afterwards, so a failed
// prefetch never becomes a failed read.
func (f *Fetcher) awaited(e *errand) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if fl := f.flights[e.digest]; e.background.Load() && fl != nil && &fl.errand == e {
		f.retire(fl)
	}
	return !e.background.Load()
}

// round tries the node's own store, and then each peer.
func (f *Fetcher) round(ctx context.Context, e *errand) (found, error) {
	cause := ErrLost
	if f.store.Has(e.digest) {
		got, err := f.ask(ctx, e, f.members.Self())
		if err == nil {
			return got, nil
		}
		if errors.Is(err, image.ErrCorrupt) {
			err = errors.Join(err, f.store.Reject(e.digest))
		}
		f.log.Debug("Could not read the node's own copy", "chunk", e.digest, "error", err)
		if errors.Is(err, context.DeadlineExceeded) {
			cause = err
		}
	}
	for node := range f.members.Holders(e.digest.Key()) {
		got, err := f.ask(ctx, e, node)
		switch {
		case err == nil:
			got.remote = true
			return got, nil
		case ctx.Err() != nil:
			return found{}, ctx.Err()
		case errors.Is(err, image.ErrCorrupt):
			f.log.Warn("A peer sent a damaged chunk", "chunk", e.digest, "peer", node)
		case !errors.Is(err, peer.ErrNotFound):
			f.members.Suspect(node)
			cause = err
		}
	}
	return found{}, fmt.Errorf("reading chunk %s: %w", e.digest, cause)
}

func (f *Fetcher) ask(ctx context.Context, e *errand, node string) (got found, err error) {
	e.asking.Store(&node)
	request := peer.ChunkRequest{Digest: e.digest, Background: e.background.Load()}
	if e.hints != nil {
		request.Interest = e.hints.Interest()
	}
	err = f.members.Call(ctx, node, answerTimeout, func(ctx context.Context, p peer.Peer) error {
		reply, err := p.GetChunk(ctx, request)
		if err != nil {
			return err
		}
		if e.hints != nil {
			e.hints.Merge(reply.Update)
		}
		got = found{stored: reply.Stored, queued: reply.Queued}
		got.plain, err = image.Decode(e.digest, reply.Stored)
		return err
	})
	return got, err
}
