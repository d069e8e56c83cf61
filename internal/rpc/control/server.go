// Package control carries requests for single volumes to an agent: to make, grow, move, commit and delete one. They come
// from the operator, or from the commands of a local pool. The operator also has images adopted, and hands over a bucket's
// credentials. Everything else reaches agents as state, which needs no answer and holds no secret.
package control

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"slices"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/paceline-io/paceline/internal/csi/csiplugin"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/rpc/wire"
)

// Engine is the part of an agent that is called.
type Engine interface {
	State() pool.State
	Report() pool.Report
	CreateVolume(ctx context.Context, spec pool.VolumeSpec) error
	DeleteVolume(ctx context.Context, id string) error
	CommitVolume(ctx context.Context, id, imageID string) (pool.Import, error)
	CutVolume(ctx context.Context, id, imageID string) (pool.Cut, error)
	CommitCut(ctx context.Context, id, imageID string) (pool.Import, error)
	ResizeVolume(ctx context.Context, id string, size int64) error
	MoveVolume(ctx context.Context, id string) error
}

// Register serves the engine to the operator, which may make and delete only the volumes of claims.
// The credentials that it sends go to the keyring, from which the engine must open its buckets.
func Register(registrar grpc.ServiceRegistrar, engine Adopter, keyring *Keyring) {
	wire.RegisterControlServer(registrar, operatorServer{claimServer{server{engine: engine}}, engine, keyring})
}

// RegisterForAllVolumes serves the engine to the owner of a local pool.
func RegisterForAllVolumes(registrar grpc.ServiceRegistrar, engine Engine) {
	wire.RegisterControlServer(registrar, server{engine: engine})
}

// Failure returns an engine's error as a status. The error may wrap a peer's status, which must not pass for this agent's.
func Failure(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, fs.ErrNotExist):
		return status.Error(codes.NotFound, err.Error())
	case errors.Is(err, pool.ErrNoCut):
		return status.Error(codes.FailedPrecondition, err.Error())
	default:
		return status.Error(codes.Unknown, err.Error())
	}
}

type server struct {
	wire.UnimplementedControlServer
	engine Engine
}

func decodeSpec(request *wire.CreateVolumeRequest) (spec pool.VolumeSpec, _ error) {
	decoder := json.NewDecoder(bytes.NewReader(request.GetSpec()))
	decoder.DisallowUnknownFields() // of a newer operator
	if err := decoder.Decode(&spec); err != nil {
		return spec, status.Errorf(codes.Unavailable, "this agent cannot read the volume's spec: %v", err)
	}
	return spec, nil
}

func (s server) CreateVolume(ctx context.Context, request *wire.CreateVolumeRequest) (*wire.CreateVolumeResponse, error) {
	spec, err := decodeSpec(request)
	if err != nil {
		return nil, err
	}
	return &wire.CreateVolumeResponse{Spec: request.GetSpec()}, Failure(s.engine.CreateVolume(ctx, spec))
}

func (s server) DeleteVolume(ctx context.Context, request *wire.DeleteVolumeRequest) (*wire.DeleteVolumeResponse, error) {
	return &wire.DeleteVolumeResponse{}, s.engine.DeleteVolume(ctx, request.GetId())
}

func (s server) ResizeVolume(ctx context.Context, request *wire.ResizeVolumeRequest) (*wire.ResizeVolumeResponse, error) {
	return &wire.ResizeVolumeResponse{}, Failure(s.engine.ResizeVolume(ctx, request.GetId(), request.GetSize()))
}

func (s server) MoveVolume(ctx context.Context, request *wire.MoveVolumeRequest) (*wire.MoveVolumeResponse, error) {
	return &wire.MoveVolumeResponse{}, Failure(s.engine.MoveVolume(ctx, request.GetId()))
}

func (s server) CutVolume(ctx context.Context, request *wire.CommitVolumeRequest) (*wire.CutVolumeResponse, error) {
	if s.committed(request.GetImageId()) {
		return nil, status.Error(codes.AlreadyExists, "the image is complete")
	}
	cut, err := s.engine.CutVolume(ctx, request.GetId(), request.GetImageId())
	return &wire.CutVolumeResponse{UnixNanos: cut.At.UnixNano(), Size: cut.Size}, commitFailure(err)
}

func (s server) CommitVolume(ctx context.Context, request *wire.CommitVolumeRequest) (*wire.CommitVolumeResponse, error) {
	return s.commit(ctx, request, s.engine.CommitVolume)
}

func (s server) CommitCut(ctx context.Context, request *wire.CommitVolumeRequest) (*wire.CommitVolumeResponse, error) {
	return s.commit(ctx, request, s.engine.CommitCut)
}

// commit leaves the image in the agent's report, as an import does. One that is there is not made again.
func (s server) commit(ctx context.Context, request *wire.CommitVolumeRequest,
	store func(ctx context.Context, id, imageID string) (pool.Import, error),
) (*wire.CommitVolumeResponse, error) {
	if s.committed(request.GetImageId()) {
		return &wire.CommitVolumeResponse{}, nil
	}
	result, err := store(ctx, request.GetId(), request.GetImageId())
	if errors.Is(err, pool.ErrNoCut) && s.committed(request.GetImageId()) { // by an earlier call, just now
		return &wire.CommitVolumeResponse{}, nil
	} else if err != nil {
		return nil, commitFailure(err)
	}
	text, err := json.Marshal(result)
	return &wire.CommitVolumeResponse{Result: text}, err
}

func (s server) committed(imageID string) bool {
	return slices.ContainsFunc(s.engine.Report().Imports, func(i pool.Import) bool { return i.ImageID == imageID && !i.Digest.IsZero() }) ||
		slices.ContainsFunc(s.engine.State().Images, func(img pool.Image) bool { return img.ID == imageID })
}

// commitFailure has the caller try again if the volume has moved, by when it knows the new home.
func commitFailure(err error) error {
	if errors.Is(err, pool.ErrNotHome) {
		return status.Error(codes.Unavailable, err.Error())
	}
	return Failure(err)
}

// claimServer is a server for the volumes of claims. The operator tries again after codes.Unavailable.
type claimServer struct{ server }

func (s claimServer) CreateVolume(ctx context.Context, request *wire.CreateVolumeRequest) (*wire.CreateVolumeResponse, error) {
	spec, err := decodeSpec(request)
	if err != nil {
		return nil, err
	}
	report := s.engine.Report()
	if store, _ := csiplugin.StoreOf(spec.ID); store != report.StoreID {
		return nil, status.Errorf(codes.Unavailable, "the node has store %s now", report.StoreID)
	}

	// A request that is repeated gets the volume as it was made, whatever has become of the image's name.
	if at := slices.IndexFunc(report.Volumes, func(v pool.Volume) bool { return v.Spec.ID == spec.ID }); at >= 0 {
		spec = report.Volumes[at].Spec
	} else if !spec.Image.IsZero() && !slices.ContainsFunc(s.engine.State().Images, func(img pool.Image) bool { return img.Digest == spec.Image && !img.Deleting }) {
		return nil, status.Error(codes.Unavailable, "the agent has not heard of the image yet")
	} else if err := s.engine.CreateVolume(ctx, spec); err != nil {
		return nil, status.Error(codes.Unavailable, err.Error())
	}
	text, err := json.Marshal(spec)
	return &wire.CreateVolumeResponse{Spec: text}, err
}

func (s claimServer) DeleteVolume(ctx context.Context, request *wire.DeleteVolumeRequest) (*wire.DeleteVolumeResponse, error) {
	if _, isClaim := csiplugin.StoreOf(request.GetId()); !isClaim {
		return nil, status.Errorf(codes.InvalidArgument, "volume %q is not a claim's", request.GetId())
	}
	return s.server.DeleteVolume(ctx, request)
}

// ResizeVolume is refused: only the node's CSI service knows whether the volume's mounter can follow.
func (claimServer) ResizeVolume(context.Context, *wire.ResizeVolumeRequest) (*wire.ResizeVolumeResponse, error) {
	return nil, status.Error(codes.Unimplemented, "the kubelet grows a claim's volume")
}
