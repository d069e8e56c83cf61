package local

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/paceline-io/paceline/internal/rpc/control"
	"github.com/paceline-io/paceline/internal/rpc/wire"
)

// maxReply has room for the largest chunk, and for the report of a node with thousands of volumes.
const maxReply = 64 << 20

// probeTimeout bounds the search for the cause of a failed call.
const probeTimeout = 5 * time.Second

// errNoAnswer is wrapped by the error of a call to a node whose agent is not running, or is too old to be called.
var errNoAnswer = errors.New("does not answer")

// nodeClient is a connection to a node's control socket.
type nodeClient struct {
	wire.LocalClient
	volumes control.Client
	conn    *grpc.ClientConn
}

// dial connects on first use.
func (p *Pool) dial(node int) (*nodeClient, error) {
	conn, err := grpc.NewClient("passthrough:///"+NodeName(node),
		grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxReply)),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return p.dialSocket(ctx, node) }))
	if err != nil {
		return nil, err
	}
	return &nodeClient{wire.NewLocalClient(conn), control.NewClient(conn), conn}, nil
}

func (p *Pool) dialSocket(ctx context.Context, node int) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, "unix", p.socket(node, controlSocket))
}

// speaksHTTP1 reports whether a node's agent is one of the first release, whose control socket has no gRPC.
func (p *Pool) speaksHTTP1(ctx context.Context, node int) bool {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	transport := &http.Transport{
		DisableKeepAlives: true,
		DialContext:       func(ctx context.Context, _, _ string) (net.Conn, error) { return p.dialSocket(ctx, node) },
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodHead, "http://"+NodeName(node)+"/", nil)
	if err != nil {
		return false
	}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return false
	}
	_ = response.Body.Close()
	return true
}

// call makes calls to a node over a connection of their own.
func (p *Pool) call(ctx context.Context, node int, calls func(*nodeClient) error) error {
	c, err := p.dial(node)
	if err != nil {
		return err
	}
	defer c.conn.Close()
	return p.explain(ctx, node, calls(c))
}

// explain words the error of a call to a node for the user.
func (p *Pool) explain(ctx context.Context, node int, err error) error {
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	case status.Code(err) != codes.Unavailable:
		return fmt.Errorf("node %d: %w", node, wire.Cause(err))
	case p.speaksHTTP1(ctx, node):
		return fmt.Errorf("node %d of the pool in %s %w, because an earlier version of Paceline runs it: restart `paceline local up` with this version",
			node, p.dir, errNoAnswer)
	default:
		return fmt.Errorf("node %d of the pool in %s %w: is `paceline local up` running? (%w)", node, p.dir, errNoAnswer, wire.Cause(err))
	}
}
