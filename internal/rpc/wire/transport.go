// Package wire holds the messages that agents and importers exchange, and their transport: gRPC over mutual TLS.
package wire

import (
	"errors"
	"fmt"
	"syscall"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"

	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	// maxMessage has room for the largest chunk together with hints.
	maxMessage = 2 * image.MaxStoredSize
	maxHeaders = 16 << 10
	// window is fixed because gRPC's own estimate starts at 64 KiB, which costs a first chunk extra round trips.
	window       = 4 << 20
	pingInterval = 20 * time.Second
	// writeBuffer holds most compressed chunks whole. A connection has one only while it writes.
	writeBuffer = 128 << 10
)

// NewServer returns a server that only holders of the pool's certificates can reach, each for the services of its role.
func NewServer(own *pki.Credentials) *grpc.Server {
	return grpc.NewServer(
		grpc.Creds(expiring{coalescing{credentials.NewTLS(own.ServerConfig())}}),
		grpc.ForceServerCodecV2(newCodec()),
		grpc.WriteBufferSize(writeBuffer),
		grpc.InTapHandle(authorize),
		grpc.MaxHeaderListSize(maxHeaders),
		grpc.MaxRecvMsgSize(maxMessage),
		grpc.MaxConcurrentStreams(256),
		grpc.StaticStreamWindowSize(window),
		grpc.StaticConnWindowSize(4*window),
		grpc.ConnectionTimeout(pingInterval),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: pingInterval}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: pingInterval / 2}),
		grpc.WaitForHandlers(true),
	)
}

// Dial returns a connection to the agent of a node, or to any agent of the pool if node is empty. It connects on
// first use, and never through a proxy.
func Dial(own *pki.Credentials, node, address string) (*grpc.ClientConn, error) {
	return grpc.NewClient("passthrough:///"+address,
		grpc.WithTransportCredentials(coalescing{credentials.NewTLS(own.ClientConfig(node))}),
		grpc.WithWriteBufferSize(writeBuffer),
		grpc.WithNoProxy(),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxMessage), grpc.ForceCodecV2(newCodec())),
		grpc.WithStaticStreamWindowSize(window),
		grpc.WithStaticConnWindowSize(4*window),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: pingInterval}),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: 50 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: time.Second},
			MinConnectTimeout: 10 * time.Second,
		}),
	)
}

// Refusal returns an error as a status that says whether the node lacked room.
func Refusal(err error) error {
	if errors.Is(err, syscall.ENOSPC) {
		return status.Error(codes.ResourceExhausted, err.Error())
	}
	return err
}

// Cause is the inverse of Refusal. It strips gRPC's wording from an error that users will read.
func Cause(err error) error {
	if err == nil {
		return nil
	}
	return remoteError{status.Convert(err)}
}

type remoteError struct{ status *status.Status }

func (e remoteError) Error() string              { return e.status.Message() }
func (e remoteError) GRPCStatus() *status.Status { return e.status }

func (e remoteError) Is(target error) bool {
	return target == syscall.ENOSPC && e.status.Code() == codes.ResourceExhausted
}

// Digest reads a digest from a message.
func Digest(field []byte) (image.Digest, error) {
	if len(field) != len(image.Digest{}) {
		return image.Digest{}, fmt.Errorf("a digest has %d bytes, not %d", len(image.Digest{}), len(field))
	}
	return image.Digest(field), nil
}
