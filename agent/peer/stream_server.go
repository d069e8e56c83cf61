package peer

import (
	"context"
	"errors"
	"io"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"
	"google.golang.org/grpc/status"

	"github.com/paceline-io/paceline/internal/rpc/wire"
)

// StreamChunks serves each request as a GetChunk of its own, so none waits for another's disk read.
func (s server) StreamChunks(call wire.Peer_StreamChunksServer) error {
	from, sending := wire.Caller(call.Context()).Name, semaphore.NewWeighted(1)
	open := openRequests{cancels: map[uint64]context.CancelFunc{}}
	requests, ctx := errgroup.WithContext(call.Context())
	requests.SetLimit(maxStreamed)
	for {
		request, err := call.Recv()
		if errors.Is(err, io.EOF) {
			return requests.Wait()
		} else if err != nil {
			_ = requests.Wait() // the call's context has ended
			return err
		}
		number := request.GetNumber()
		if request.GetCancel() {
			open.end(number)
			continue
		}
		ctx := open.begin(ctx, number)
		requests.Go(func() error {
			defer open.end(number)
			response, err := s.getChunk(ctx, from, request)
			if err != nil {
				failure := status.Convert(err)
				response = &wire.GetChunkResponse{Code: uint32(failure.Code()), Error: strings.ToValidUTF8(failure.Message(), "?")}
			}
			response.Number = number
			if sending.Acquire(ctx, 1) == nil {
				defer sending.Release(1)
				return call.Send(response)
			}
			return nil
		})
	}
}

// openRequests lets a stream's requests be cancelled by their numbers.
type openRequests struct {
	mu      sync.Mutex
	cancels map[uint64]context.CancelFunc
}

func (o *openRequests) begin(ctx context.Context, number uint64) context.Context {
	o.end(number) // in case the caller uses it twice
	o.mu.Lock()
	defer o.mu.Unlock()
	ctx, o.cancels[number] = context.WithCancel(ctx)
	return ctx
}

func (o *openRequests) end(number uint64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if cancel := o.cancels[number]; cancel != nil {
		cancel()
		delete(o.cancels, number)
	}
}
