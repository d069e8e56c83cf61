package wire

import (
	"context"
	"crypto/x509"
	"errors"
	"net"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/tap"

	"github.com/paceline-io/paceline/internal/pki"
)

// roles says who may call each service. Nobody may call one that is not listed.
var roles = map[string]pki.Role{
	Peer_ServiceDesc.ServiceName:    pki.Agent,
	Custody_ServiceDesc.ServiceName: pki.Agent,
	Volumes_ServiceDesc.ServiceName: pki.Agent,
	Import_ServiceDesc.ServiceName:  pki.Importer,
	Control_ServiceDesc.ServiceName: pki.Operator,
}

// authorize runs on a call's headers, so that no byte of a refused message is kept or parsed.
func authorize(ctx context.Context, call *tap.Info) (context.Context, error) {
	service, _, _ := strings.Cut(strings.TrimPrefix(call.FullMethodName, "/"), "/")
	role, known := roles[service]
	switch {
	case !known:
		return nil, status.Error(codes.Unimplemented, "this agent has no such service")
	case Caller(ctx).Role != role:
		return nil, status.Errorf(codes.PermissionDenied, "only an %s may call this", role)
	}
	return ctx, nil
}

// Caller returns who makes a call, or the zero identity.
func Caller(ctx context.Context) (identity pki.Identity) {
	if caller, ok := peer.FromContext(ctx); ok {
		if certificate := certificateOf(caller.AuthInfo); certificate != nil {
			identity, _ = pki.IdentityOf(certificate)
		}
	}
	return identity
}

type senderKey struct{}

// WithSender names the node that makes a call within the process, where there is no certificate to name it.
func WithSender(ctx context.Context, node string) context.Context {
	return context.WithValue(ctx, senderKey{}, node)
}

// Sender returns the node that makes a call, or "".
func Sender(ctx context.Context) string {
	if node, ok := ctx.Value(senderKey{}).(string); ok {
		return node
	}
	return Caller(ctx).Name
}

type importKey struct{}

// WithImport names the import that a chunk is sent for.
func WithImport(ctx context.Context, imageID string) context.Context {
	return context.WithValue(ctx, importKey{}, imageID)
}

// ImportOf returns what WithImport has named, or "".
func ImportOf(ctx context.Context) string {
	imageID, _ := ctx.Value(importKey{}).(string)
	return imageID
}

func certificateOf(auth credentials.AuthInfo) *x509.Certificate {
	if info, ok := auth.(credentials.TLSInfo); ok && len(info.State.PeerCertificates) > 0 {
		return info.State.PeerCertificates[0]
	}
	return nil
}

// expiring ends a connection with its client's certificate, which TLS looks at only once. An agent has its next
// certificate by then, and connects again.
type expiring struct {
	credentials.TransportCredentials
}

func (e expiring) Clone() credentials.TransportCredentials {
	return expiring{e.TransportCredentials.Clone()}
}

func (e expiring) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	conn, auth, err := e.TransportCredentials.ServerHandshake(raw)
	if err != nil {
		return nil, nil, err
	}
	certificate := certificateOf(auth)
	if certificate == nil {
		return nil, nil, errors.Join(errors.New("the client has no certificate"), conn.Close())
	}
	return expiringConn{conn, time.AfterFunc(time.Until(certificate.NotAfter), func() { _ = raw.Close() })}, auth, nil
}

type expiringConn struct {
	net.Conn
	expiry *time.Timer
}

func (c expiringConn) Close() error {
	c.expiry.Stop()
	return c.Conn.Close()
}
