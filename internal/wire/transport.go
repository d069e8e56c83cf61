// Package wire holds the messages that agents and importers exchange, and their transport: gRPC over mutual TLS.
package wire

import (
	"context"
	"fmt"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	// maxMessage has room for the largest chunk together with hints.
	maxMessage = 2 * image.MaxStoredSize
	// window is fixed because gRPC's own estimate starts at 64 KiB, which costs a first chunk extra round trips.
	window       = 4 << 20
	pingInterval = 20 * time.Second
)

// NewServer returns a server that only holders of the pool's certificates can reach. Each method must still check
// its Caller.
func NewServer(own *pki.Credentials) *grpc.Server {
	return grpc.NewServer(
		grpc.Creds(credentials.NewTLS(own.ServerConfig())),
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
		grpc.WithTransportCredentials(credentials.NewTLS(own.ClientConfig(node))),
		grpc.WithNoProxy(),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxMessage)),
		grpc.WithStaticStreamWindowSize(window),
		grpc.WithStaticConnWindowSize(4*window),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: pingInterval}),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: 50 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: time.Second},
			MinConnectTimeout: 10 * time.Second,
		}),
	)
}

// Caller returns the name of the caller, or a PermissionDenied status unless it has the role.
func Caller(ctx context.Context, role pki.Role) (string, error) {
	if caller, ok := peer.FromContext(ctx); ok {
		if info, ok := caller.AuthInfo.(credentials.TLSInfo); ok && len(info.State.PeerCertificates) > 0 {
			if identity, err := pki.IdentityOf(info.State.PeerCertificates[0]); err == nil && identity.Role == role {
				return identity.Name, nil
			}
		}
	}
	return "", status.Errorf(codes.PermissionDenied, "only an %s may call this", role)
}

// Digest reads a digest from a message.
func Digest(field []byte) (image.Digest, error) {
	if len(field) != len(image.Digest{}) {
		return image.Digest{}, fmt.Errorf("a digest has %d bytes, not %d", len(image.Digest{}), len(field))
	}
	return image.Digest(field), nil
}
