package peer

import (
	"context"
	"errors"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/paceline-io/paceline/internal/rpc/wire"
)

const (
	// maxStreamed bounds the requests that are open on a stream.
	maxStreamed = 256
	// A stream ends once it has been unused for streamIdle, and at most for twice that.
	streamIdle = 10 * time.Second
	// streamRetry is how long a peer that knows no streams is not asked for one. It may be upgraded.
	streamRetry = time.Minute
)

// errNoStream says that a request must be made as a call of its own, which will also tell what is wrong.
var errNoStream = errors.New("no stream to the peer")

// chunkStreams sends a peer's chunk requests over one call, and starts another when that has ended. A call for each
// chunk would cost both ends a stream's setup, headers and trailers each time.
type chunkStreams struct {
	remote wire.PeerClient

	mu        sync.Mutex
	current   *chunkStream // or nil
	last      uint64       // the last request's number
	refusedAt time.Time
}

type chunkStream struct {
	requests chan *wire.GetChunkRequest
	ended    <-chan struct{}
	// These are guarded by chunkStreams.mu.
	waiting map[uint64]chan *wire.GetChunkResponse
	used    bool // since the last look for idleness
}

// get is GetChunk. It keeps request.
func (c *chunkStreams) get(ctx context.Context, request *wire.GetChunkRequest) (*wire.GetChunkResponse, error) {
	answer := make(chan *wire.GetChunkResponse, 1)
	s, number := c.expect(answer)
	if s == nil {
		return nil, errNoStream
	}
	defer c.forget(s, number)
	request.Number = number
	if !s.offer(request) {
		return nil, errNoStream
	}
	select {
	case response := <-answer:
		return response, status.Error(codes.Code(response.GetCode()), response.GetError())
	case <-s.ended:
		return nil, errNoStream
	case <-ctx.Done():
		s.offer(&wire.GetChunkRequest{Number: number, Cancel: true}) // without it, the peer only works in vain
		return nil, status.FromContextError(ctx.Err()).Err()
	}
}

// offer queues a request, unless the peer has stopped taking them.
func (s *chunkStream) offer(request *wire.GetChunkRequest) bool {
	select {
	case s.requests <- request:
		return true
	default:
		return false
	}
}

// expect returns the stream and the number for a request, or nil if it cannot be streamed.
func (c *chunkStreams) expect(answer chan *wire.GetChunkResponse) (*chunkStream, uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.current == nil && time.Since(c.refusedAt) > streamRetry {
		ctx, end := context.WithCancel(context.Background())
		c.current = &chunkStream{
			requests: make(chan *wire.GetChunkRequest, maxStreamed), ended: ctx.Done(), waiting: map[uint64]chan *wire.GetChunkResponse{},
		}
		go c.run(ctx, end, c.current)
	}
	s := c.current
	if s == nil || len(s.waiting) == maxStreamed {
		return nil, 0
	}
	c.last++
	s.waiting[c.last], s.used = answer, true
	return s, c.last
}

// forget ends the wait for a request, and returns where its answer was to go, or nil.
func (c *chunkStreams) forget(s *chunkStream, number uint64) chan<- *wire.GetChunkResponse {
	c.mu.Lock()
	defer c.mu.Unlock()
	answer := s.waiting[number]
	delete(s.waiting, number)
	return answer
}

// run makes the call, and receives until that has ended. Closing the connection ends it too.
func (c *chunkStreams) run(ctx context.Context, end context.CancelFunc, s *chunkStream) {
	defer end()
	call, err := c.remote.StreamChunks(ctx)
	if err == nil {
		go c.send(call, end, s)
	}
	for err == nil {
		var response *wire.GetChunkResponse
		if response, err = call.Recv(); err != nil {
			break
		}
		if answer := c.forget(s, response.GetNumber()); answer != nil {
			answer <- response
		}
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	if c.current == s {
		c.current = nil
	}
	if status.Code(err) == codes.Unimplemented {
		c.refusedAt = time.Now()
	}
}

func (c *chunkStreams) send(call wire.Peer_StreamChunksClient, end context.CancelFunc, s *chunkStream) {
	ticker := time.NewTicker(streamIdle)
	defer ticker.Stop()
	for {
		select {
		case request := <-s.requests:
			if call.Send(request) != nil { // Recv has the cause
				return
			}
		case <-ticker.C:
			if c.retireIfIdle(s) {
				end()
			}
		case <-s.ended:
			return
		}
	}
}

func (c *chunkStreams) retireIfIdle(s *chunkStream) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	idle := !s.used && len(s.waiting) == 0
	s.used = false
	if idle && c.current == s {
		c.current = nil
	}
	return idle
}
