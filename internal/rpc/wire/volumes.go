package wire

import (
	"context"
	"errors"
	"path"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
)

// VolumeHost is an agent whose volumes can be served to its peers.
type VolumeHost interface{ VolumesServer() VolumesServer }

// VolumePeer is a peer whose volumes can be reached.
type VolumePeer interface{ Volumes() VolumesClient }

// Loopback is a connection to a server of volumes within the process. Messages are copied, as they are on a wire.
type Loopback struct{ Server VolumesServer }

// Invoke implements grpc.ClientConnInterface.
func (l Loopback) Invoke(ctx context.Context, method string, request, response any, _ ...grpc.CallOption) error {
	for _, m := range Volumes_ServiceDesc.Methods {
		if m.MethodName == path.Base(method) {
			answer, err := m.Handler(l.Server, ctx, func(into any) error { return copyMessage(into, request) }, nil)
			if err != nil {
				return status.Convert(err).Err()
			}
			return copyMessage(response, answer)
		}
	}
	return status.Errorf(codes.Unimplemented, "there is no method %s", method)
}

// NewStream implements grpc.ClientConnInterface. The service has no streams.
func (Loopback) NewStream(context.Context, *grpc.StreamDesc, string, ...grpc.CallOption) (grpc.ClientStream, error) {
	return nil, errors.ErrUnsupported
}

func copyMessage(into, from any) error {
	target, isTarget := into.(proto.Message)
	source, isSource := from.(proto.Message)
	if !isTarget || !isSource {
		return errors.New("only protocol buffers can be sent")
	}
	proto.Merge(target, source)
	return nil
}
