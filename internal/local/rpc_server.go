package local

import (
	"context"
	"encoding/json"
	"os"
	"runtime"

	"google.golang.org/grpc"

	"github.com/paceline-io/paceline/agent"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/rpc/control"
	"github.com/paceline-io/paceline/internal/rpc/wire"
)

// newControlServer returns the server of a node's control socket, which only the pool's user can reach.
func newControlServer(n *node) *grpc.Server {
	server := grpc.NewServer(grpc.WaitForHandlers(true))
	control.RegisterForAllVolumes(server, volumeServer{n.agent, n.pool})
	wire.RegisterLocalServer(server, localServer{node: n})
	return server
}

// volumeServer makes volumes only of images that exist. The agent's process holds the image's lock, and not the command,
// which may be killed while its request goes on.
type volumeServer struct {
	*agent.Agent
	pool *Pool
}

func (s volumeServer) CreateVolume(ctx context.Context, spec pool.VolumeSpec) error {
	return s.pool.holdingImage(ctx, spec, func() error { return s.Agent.CreateVolume(ctx, spec) })
}

type localServer struct {
	wire.UnimplementedLocalServer
	node *node
}

func (s localServer) Report(ctx context.Context, _ *wire.ReportRequest) (*wire.ReportResponse, error) {
	if err := s.node.follow(ctx); err != nil {
		return nil, err
	}
	text, err := json.Marshal(s.node.agent.Report())
	return &wire.ReportResponse{Report: text}, err
}

func (s localServer) ReadChunk(ctx context.Context, request *wire.ReadChunkRequest) (*wire.ReadChunkResponse, error) {
	digest, err := wire.Digest(request.GetDigest())
	if err != nil {
		return nil, err
	}
	plain, err := s.node.agent.Chunk(ctx, digest)
	return &wire.ReadChunkResponse{Plain: plain}, control.Failure(err)
}

func (s localServer) VolumeReady(_ context.Context, request *wire.VolumeReadyRequest) (*wire.VolumeReadyResponse, error) {
	return &wire.VolumeReadyResponse{}, s.node.agent.VolumeReady(request.GetId())
}

func (s localServer) Adopt(ctx context.Context, request *wire.AdoptRequest) (*wire.AdoptResponse, error) {
	var from pool.Adoption
	if err := json.Unmarshal(request.GetAdoption(), &from); err != nil {
		return nil, err
	}
	result, err := s.node.agent.AdoptImage(ctx, request.GetImageId(), from)
	if err != nil {
		return nil, control.Failure(err)
	}
	text, err := json.Marshal(result)
	return &wire.AdoptResponse{Import: text}, err
}

func (localServer) Vitals(context.Context, *wire.VitalsRequest) (*wire.VitalsResponse, error) {
	runtime.GC()
	runtime.GC() // a sync.Pool lets go only at the second
	var memory runtime.MemStats
	runtime.ReadMemStats(&memory)
	descriptors, err := os.ReadDir("/proc/self/fd")
	return &wire.VitalsResponse{Goroutines: int64(runtime.NumGoroutine()), Descriptors: int64(len(descriptors)), HeapBytes: memory.HeapAlloc}, err
}
