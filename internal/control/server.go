// Package control carries the operator's requests for single volumes to an agent: to make or delete that of a claim,
// and to commit one. Everything else reaches agents as state, and needs no answer.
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

	"github.com/paceline-io/paceline/internal/csiplugin"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/wire"
)

// Engine is the part of an agent that the operator calls.
type Engine interface {
	State() pool.State
	Report() pool.Report
	CreateVolume(ctx context.Context, spec pool.VolumeSpec) error
	DeleteVolume(ctx context.Context, id string) error
	CommitVolume(ctx context.Context, id, imageID string) (pool.Import, error)
}

// Register serves the engine to the operator.
func Register(registrar grpc.ServiceRegistrar, engine Engine) {
	wire.RegisterControlServer(registrar, server{engine: engine})
}

type server struct {
	wire.UnimplementedControlServer
	engine Engine
}

func (s server) CreateVolume(ctx context.Context, request *wire.CreateVolumeRequest) (*wire.CreateVolumeResponse, error) {
	var spec pool.VolumeSpec
	decoder := json.NewDecoder(bytes.NewReader(request.GetSpec()))
	decoder.DisallowUnknownFields() // of a newer operator
	if err := decoder.Decode(&spec); err != nil {
		return nil, status.Errorf(codes.Unavailable, "this agent cannot read the volume's spec: %v", err)
	}
	report := s.engine.Report()
	if store, _ := csiplugin.StoreOf(spec.ID); store != report.StoreID {
		return nil, status.Errorf(codes.Unavailable, "the node has store %s now", report.StoreID)
	}

	// A request that is repeated gets the volume as it was made, whatever has become of the image's name.
	if at := slices.IndexFunc(report.Volumes, func(v pool.Volume) bool { return v.Spec.ID == spec.ID }); at >= 0 {
		spec = report.Volumes[at].Spec
	} else if !slices.ContainsFunc(s.engine.State().Images, func(img pool.Image) bool { return img.Digest == spec.Image && !img.Deleting }) {
		return nil, status.Error(codes.Unavailable, "the agent has not heard of the image yet")
	} else if err := s.engine.CreateVolume(ctx, spec); err != nil {
		return nil, status.Error(codes.Unavailable, err.Error())
	}
	text, err := json.Marshal(spec)
	return &wire.CreateVolumeResponse{Spec: text}, err
}

func (s server) DeleteVolume(ctx context.Context, request *wire.DeleteVolumeRequest) (*wire.DeleteVolumeResponse, error) {
	if _, isClaim := csiplugin.StoreOf(request.GetId()); !isClaim {
		return nil, status.Errorf(codes.InvalidArgument, "volume %q is not a claim's", request.GetId())
	}
	return &wire.DeleteVolumeResponse{}, s.engine.DeleteVolume(ctx, request.GetId())
}

// CommitVolume leaves the image in the agent's report, as an import does. One that is there is not made again.
func (s server) CommitVolume(ctx context.Context, request *wire.CommitVolumeRequest) (*wire.CommitVolumeResponse, error) {
	id := request.GetImageId()
	if slices.ContainsFunc(s.engine.Report().Imports, func(i pool.Import) bool { return i.ImageID == id && !i.Digest.IsZero() }) ||
		slices.ContainsFunc(s.engine.State().Images, func(img pool.Image) bool { return img.ID == id }) {
		return &wire.CommitVolumeResponse{}, nil
	}
	_, err := s.engine.CommitVolume(ctx, request.GetId(), id)
	if errors.Is(err, fs.ErrNotExist) {
		err = status.Error(codes.NotFound, err.Error())
	}
	return &wire.CommitVolumeResponse{}, err
}
