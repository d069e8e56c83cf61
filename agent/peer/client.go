package peer

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/internal/rpc/wire"
	"github.com/paceline-io/paceline/pkg/image"
	"github.com/paceline-io/paceline/pkg/prefetch"
)

// GRPC is the Network of real agents. It keeps one connection to each node.
type GRPC struct {
	own *pki.Credentials

	mu      sync.Mutex
	clients map[string]*client // nil once closed
}

// NewGRPC returns a network on which the agent shows the given credentials.
func NewGRPC(own *pki.Credentials) *GRPC {
	return &GRPC{own: own, clients: map[string]*client{}}
}

// Peer implements Network. A node's new address replaces its connection.
func (g *GRPC) Peer(node, address string) (Peer, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.clients == nil {
		return nil, net.ErrClosed
	}
	old := g.clients[node]
	if old != nil && old.address == address {
		return old, nil
	}
	conn, err := wire.Dial(g.own, node, address)
	if err != nil {
		return nil, err
	}
	if old != nil {
		go old.conn.Close() // calls on it fail and are tried again on the new one
	}
	remote := wire.NewPeerClient(conn)
	g.clients[node] = &client{
		address: address, conn: conn, remote: remote,
		streams: map[Priority]*chunkStreams{Demand: {remote: remote}, Prefetch: {remote: remote}},
	}
	return g.clients[node], nil
}

// Retain closes the connections to the nodes that have no entry among these addresses. Each would dial for ever.
func (g *GRPC) Retain(addresses map[string]string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for node, c := range g.clients {
		if _, member := addresses[node]; !member {
			delete(g.clients, node)
			go c.conn.Close()
		}
	}
}

// Close closes every connection.
func (g *GRPC) Close() error {
	g.mu.Lock()
	clients := g.clients
	g.clients = nil
	g.mu.Unlock()

	var errs []error
	for _, c := range clients {
		errs = append(errs, c.conn.Close())
	}
	return errors.Join(errs...)
}

type client struct {
	address string
	conn    *grpc.ClientConn
	remote  wire.PeerClient
	// Demand reads have a stream of their own, so that they queue behind no prefetch.
	streams map[Priority]*chunkStreams
}

func (c *client) GetChunk(ctx context.Context, request ChunkRequest) (ChunkReply, error) {
	var response *wire.GetChunkResponse
	err := errNoStream
	if streams := c.streams[request.Priority]; streams != nil {
		response, err = streams.get(ctx, chunkRequestToWire(request))
	}
	if errors.Is(err, errNoStream) {
		response, err = c.remote.GetChunk(ctx, chunkRequestToWire(request))
	}
	if status.Code(err) == codes.NotFound {
		return ChunkReply{}, ErrNotFound
	}
	if status.Code(err) == codes.FailedPrecondition {
		return ChunkReply{}, fmt.Errorf("%w: %w", ErrObjectStore, wire.Cause(err))
	}
	if err != nil {
		return ChunkReply{}, err
	}
	return chunkReplyFromWire(response)
}

// Volumes implements wire.VolumePeer.
func (c *client) Volumes() wire.VolumesClient { return wire.NewVolumesClient(c.conn) }

func (c *client) HurryChunk(ctx context.Context, digest image.Digest) error {
	_, err := c.remote.HurryChunk(ctx, &wire.HurryChunkRequest{Digest: digest[:]})
	return err
}

func (c *client) PutChunk(ctx context.Context, digest image.Digest, stored []byte) error {
	_, err := c.remote.PutChunk(ctx, &wire.PutChunkRequest{Digest: digest[:], Stored: stored, ImageId: wire.ImportOf(ctx)})
	return wire.Cause(err)
}

func (c *client) Record(ctx context.Context, request RecordRequest) (prefetch.Update, error) {
	response, err := c.remote.Record(ctx, recordToWire(request))
	if err != nil {
		return prefetch.Update{}, err
	}
	return updateFromWire(response)
}

func (c *client) PutProfile(ctx context.Context, key ProfileKey, profile []byte) error {
	_, err := c.remote.PutProfile(ctx, &wire.PutProfileRequest{Key: keyToWire(key), Profile: profile})
	return err
}
