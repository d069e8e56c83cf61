package agent

import (
	"context"
	"errors"
	"io/fs"

	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/pkg/image"
	"github.com/paceline-io/paceline/pkg/prefetch"
)

// hintsPerRead bounds the hints that ride on a chunk, so that they do not delay it. A reader that lacks more gets
// them from the profile's keeper.
const hintsPerRead = 1024

// Peer returns the agent as the other agents see it.
func (a *Agent) Peer() peer.Peer { return service{a} }

// Chunk returns a chunk's verified content from wherever the pool has it, and leaves the caches as they are. It is
// an image.GetFunc.
func (a *Agent) Chunk(ctx context.Context, digest image.Digest) ([]byte, error) {
	plain, _, err := a.fetcher.Copy(ctx, digest)
	return plain, err
}

type service struct{ agent *Agent }

func (s service) GetChunk(ctx context.Context, request peer.ChunkRequest) (peer.ChunkReply, error) {
	stored, queued, err := s.agent.store.Get(ctx, request.Digest, request.Background)
	if errors.Is(err, image.ErrCorrupt) {
		s.agent.log.Warn("Removed a damaged chunk", "chunk", request.Digest)
	}
	if errors.Is(err, image.ErrCorrupt) || errors.Is(err, fs.ErrNotExist) {
		return peer.ChunkReply{}, peer.ErrNotFound
	}
	if err != nil {
		return peer.ChunkReply{}, err
	}
	return peer.ChunkReply{Stored: stored, Queued: queued, Update: s.hints(request.Interest)}, nil
}

// hints answers from memory alone: from the node's view of the profile, or else its own copy. A reader that follows
// another copy of the profile gets none, since it would have to start over.
func (s service) hints(interest peer.Interest) prefetch.Update {
	for _, source := range [...]func(peer.Interest) prefetch.Update{s.agent.views.Hints, s.agent.profiles.Hints} {
		update := source(interest)
		continues := interest.Have.Origin == 0 || interest.Have.Origin == update.To.Origin
		if continues && len(update.Hints) > 0 && len(update.Hints) <= hintsPerRead {
			return update
		}
	}
	return prefetch.Update{}
}

func (s service) HurryChunk(_ context.Context, digest image.Digest) error {
	s.agent.store.Hurry(digest)
	return nil
}

func (s service) PutChunk(_ context.Context, digest image.Digest, stored []byte) error {
	if _, err := image.Decode(digest, stored); err != nil {
		return err
	}
	return s.agent.store.Put(digest, stored)
}

func (s service) Record(_ context.Context, request peer.RecordRequest) (prefetch.Update, error) {
	return s.agent.profiles.Record(request)
}

func (s service) PutProfile(_ context.Context, key peer.ProfileKey, profile []byte) error {
	return s.agent.profiles.Take(key, profile)
}
