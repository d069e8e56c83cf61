package upload

import (
	"context"
	"errors"
	"io"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/paceline-io/paceline/agent"
	"github.com/paceline-io/paceline/internal/rpc/wire"
)

// Register lets importers send images to the agent.
func Register(registrar grpc.ServiceRegistrar, a *agent.Agent) {
	wire.RegisterImportServer(registrar, server{begin: a.BeginImport})
}

type server struct {
	wire.UnimplementedImportServer
	begin func(ctx context.Context, imageID string) (*agent.Import, error)
}

func (s server) Send(stream wire.Import_SendServer) error {
	receiver, err := s.begin(stream.Context(), wire.Caller(stream.Context()).Name)
	if err != nil {
		return status.Error(codes.Unavailable, err.Error())
	}
	defer receiver.Close()
	return wire.Refusal(receive(stream, receiver))
}

// next is Recv that ends with the import. Otherwise each import that another replaces could hold half a message for as
// long as its sender likes. Recv itself returns once the handler has.
func next(ctx context.Context, stream wire.Import_SendServer) (*wire.SendRequest, error) {
	var request *wire.SendRequest
	received := make(chan error, 1)
	go func() {
		var err error
		request, err = stream.Recv()
		received <- err
	}()
	select {
	case err := <-received:
		return request, err
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

func receive(stream wire.Import_SendServer, receiver *agent.Import) error {
	accepted := &wire.SendResponse_Accepted{ChunkSize: int32(receiver.ChunkSize())}
	if err := stream.Send(&wire.SendResponse{Step: &wire.SendResponse_Accepted_{Accepted: accepted}}); err != nil {
		return err
	}

	size, err := receiveChunks(stream, receiver)
	if err != nil {
		return err
	}
	result, err := receiver.Finish(size)
	if err != nil {
		return err
	}
	return stream.Send(&wire.SendResponse{Step: &wire.SendResponse_Stored_{Stored: &wire.SendResponse_Stored{
		ImageId: result.ImageID, Digest: result.Digest[:], VirtualBytes: result.VirtualBytes, StoredBytes: result.StoredBytes,
	}}})
}

// receiveChunks returns the image's size. A stream that merely stops is no image: only End completes one.
func receiveChunks(stream wire.Import_SendServer, receiver *agent.Import) (int64, error) {
	for {
		request, err := next(receiver.Context(), stream)
		if errors.Is(err, io.EOF) {
			return 0, status.Error(codes.Aborted, "the importer stopped before the end of the image")
		}
		if err != nil {
			return 0, err
		}
		if end := request.GetEnd(); end != nil {
			return end.GetVirtualBytes(), nil
		}
		chunk := request.GetChunk()
		digest, err := wire.Digest(chunk.GetDigest())
		if err != nil {
			return 0, status.Error(codes.InvalidArgument, err.Error())
		}
		if err := receiver.Add(chunk.GetIndex(), digest, chunk.GetStored(), chunk.GetVirtualBytes()); err != nil {
			return 0, err
		}
	}
}
