package peer

import (
	"context"
	"errors"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/paceline-io/paceline/internal/rpc/wire"
)

// Register serves local to the other agents of the pool.
func Register(registrar grpc.ServiceRegistrar, local Peer) {
	wire.RegisterPeerServer(registrar, server{local: local})
	wire.RegisterCustodyServer(registrar, replicaServer{local: local})
	if host, ok := local.(wire.VolumeHost); ok {
		wire.RegisterVolumesServer(registrar, host.VolumesServer())
	}
}

type server struct {
	wire.UnimplementedPeerServer
	local Peer
}

func malformed(err error) error { return status.Error(codes.InvalidArgument, err.Error()) }

func (s server) GetChunk(ctx context.Context, message *wire.GetChunkRequest) (*wire.GetChunkResponse, error) {
	return s.getChunk(ctx, wire.Caller(ctx).Name, message)
}

func (s server) getChunk(ctx context.Context, from string, message *wire.GetChunkRequest) (*wire.GetChunkResponse, error) {
	request, err := chunkRequestFromWire(message)
	if err != nil {
		return nil, malformed(err)
	}
	request.From = from
	reply, err := s.local.GetChunk(ctx, request)
	if errors.Is(err, ErrNotFound) {
		return nil, status.Error(codes.NotFound, err.Error())
	}
	if errors.Is(err, ErrObjectStore) {
		return nil, status.Error(codes.FailedPrecondition, strings.TrimPrefix(err.Error(), ErrObjectStore.Error()+": "))
	}
	return chunkReplyToWire(reply), err
}

func (s server) HurryChunk(ctx context.Context, message *wire.HurryChunkRequest) (*wire.Done, error) {
	digest, err := wire.Digest(message.GetDigest())
	if err != nil {
		return nil, malformed(err)
	}
	return &wire.Done{}, s.local.HurryChunk(ctx, digest)
}

func (s server) PutChunk(ctx context.Context, message *wire.PutChunkRequest) (*wire.Done, error) {
	digest, err := wire.Digest(message.GetDigest())
	if err != nil {
		return nil, malformed(err)
	}
	return &wire.Done{}, wire.Refusal(s.local.PutChunk(wire.WithImport(ctx, message.GetImageId()), digest, message.GetStored()))
}

func (s server) Record(ctx context.Context, message *wire.RecordRequest) (*wire.Update, error) {
	request, err := recordFromWire(message)
	if err != nil {
		return nil, malformed(err)
	}
	update, err := s.local.Record(ctx, request)
	return updateToWire(update), err
}

func (s server) PutProfile(ctx context.Context, message *wire.PutProfileRequest) (*wire.Done, error) {
	key, err := keyFromWire(message.GetKey())
	if err != nil {
		return nil, malformed(err)
	}
	return &wire.Done{}, s.local.PutProfile(ctx, key, message.GetProfile())
}
