package agent

import (
	"context"
	"errors"
	"io/fs"
	"time"

	"github.com/paceline-io/paceline/agent/internal/gc"
	"github.com/paceline-io/paceline/agent/internal/members"
	"github.com/paceline-io/paceline/agent/internal/store"
	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/agent/volume"
	"github.com/paceline-io/paceline/internal/rpc/wire"
	"github.com/paceline-io/paceline/pkg/image"
	"github.com/paceline-io/paceline/pkg/prefetch"
)

const (
	// hintsPerRead bounds the hints that ride on a chunk, so that they do not delay it. A reader that lacks more gets
	// them from the profile's keeper.
	hintsPerRead = 1024
	// recentRead is how long a read from disk is taken to be part of the same rollout as a later request.
	recentRead = 30 * time.Second
)

// Peer returns the agent as the other agents see it.
func (a *Agent) Peer() peer.Peer { return service{a} }

// Chunk returns a chunk's verified content from wherever the pool has it, and leaves the caches as they are. It is
// an image.GetFunc.
func (a *Agent) Chunk(ctx context.Context, digest image.Digest) ([]byte, error) {
	return a.fetcher.GetUncached(ctx, digest)
}

type service struct{ agent *Agent }

// VolumesServer implements wire.VolumeHost.
func (s service) VolumesServer() wire.VolumesServer { return volume.NewServer(s.agent.volumes) }

// Volumes implements wire.VolumePeer.
func (s service) Volumes() wire.VolumesClient {
	return wire.NewVolumesClient(wire.Loopback{Server: s.VolumesServer()})
}

func (s service) GetChunk(ctx context.Context, request peer.ChunkRequest) (peer.ChunkReply, error) {
	began := time.Now()
	reply, err := s.chunk(ctx, request)
	if errors.Is(err, image.ErrCorrupt) {
		s.agent.log.Warn("Removed a damaged chunk", "chunk", request.Digest)
	}
	if errors.Is(err, image.ErrCorrupt) || errors.Is(err, fs.ErrNotExist) {
		return peer.ChunkReply{}, peer.ErrNotFound
	}
	if err != nil {
		return peer.ChunkReply{}, err
	}
	reply.Held, reply.Update = time.Since(began), s.hints(request.Interest)
	return reply, nil
}

func (s service) chunk(ctx context.Context, request peer.ChunkRequest) (reply peer.ChunkReply, err error) {
	a, digest := s.agent, request.Digest
	if request.Route == peer.AsRelay {
		return a.fetcher.Relay(ctx, digest, request.Priority)
	}
	if request.Route == peer.OrRelay {
		if reply.Relay = a.relays.Admit(digest, request.From); reply.Relay != "" {
			return reply, nil
		}
	}

	var chunk store.Chunk
	if request.Priority == peer.Upkeep {
		chunk, err = a.store.Peek(ctx, digest)
	} else {
		chunk, err = a.store.Get(ctx, digest, request.Priority != peer.Demand)
	}
	if request.Route == peer.OrObjectStore && (errors.Is(err, fs.ErrNotExist) || errors.Is(err, image.ErrCorrupt)) {
		chunk, err = a.objects.Fill(ctx, digest)
	}
	if reply.Stored = chunk.Stored; time.Since(chunk.At) < recentRead {
		reply.Disk = chunk.Took
	}
	return reply, err
}

// hints answers from memory alone: from the node's view of the profile, or else its own copy. A reader that follows
// another copy of the profile gets none, since it would have to start over.
func (s service) hints(interest peer.HintSubscription) prefetch.Update {
	for _, source := range [...]func(peer.HintSubscription) prefetch.Update{s.agent.views.Hints, s.agent.profiles.Hints} {
		update := source(interest)
		continues := interest.Have.Origin == 0 || interest.Have.Origin == update.To.Origin
		if continues && len(update.Hints) > 0 && len(update.Hints) <= hintsPerRead {
			return update
		}
	}
	return prefetch.Update{}
}

func (s service) HurryChunk(_ context.Context, digest image.Digest) error {
	s.agent.store.Promote(digest)
	s.agent.fetcher.Promote(digest)
	return nil
}

func (s service) PutChunk(ctx context.Context, digest image.Digest, stored []byte) error {
	if err := image.Verify(digest, stored); err != nil {
		return err
	}
	if err := s.agent.sweeps.pin(ctx, gc.Source{Node: wire.Sender(ctx), ImageID: wire.ImportOf(ctx)}, digest); err != nil {
		return err
	}
	err := s.agent.store.Put(digest, stored)
	if !s.agent.owns(digest) { // an owner is absent, or the sender has another epoch
		if !s.agent.rebalance.strays.Swap(true) {
			s.agent.sweeps.pinned.Send()
		}
	}
	return err
}

func (s service) Record(ctx context.Context, request peer.RecordRequest) (prefetch.Update, error) {
	return s.agent.profiles.Record(ctx, request)
}

func (s service) PutProfile(_ context.Context, key peer.ProfileKey, profile []byte) error {
	if s.agent.members.State().Layout.Table == nil {
		return members.ErrNoPool // it knows no image yet, and the sender must keep the profile
	}
	err := s.agent.profiles.Take(key, profile)
	// A node that has yet to sweep an image offers its profile to those that have. A sweep forgets the image before it
	// drops the profile, so looking afterwards leaves no gap.
	for _, img := range s.agent.imageIndex.Page().Images {
		if img.Digest == key.Image {
			return err
		}
	}
	s.agent.profiles.DropImages([]image.Digest{key.Image})
	return err
}
