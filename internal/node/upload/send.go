// Package upload carries an image from an importer, which reads the untrusted source, to one agent, which verifies
// the chunks and spreads them over the pool.
package upload

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"google.golang.org/grpc"

	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/rpc/wire"
	"github.com/paceline-io/paceline/pkg/image/source"
)

const askNextAfter = time.Second

// Result describes an image whose every copy is durable.
type Result struct {
	Import pool.Import
	Info   source.Info
}

// Send streams a source to the first agent that accepts it. The image is the one named in the importer's
// certificate. A fault of the source is a *source.Error.
func Send(ctx context.Context, addresses []string, own *pki.Credentials, src *source.Source) (Result, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	s, err := openFirst(ctx, own, addresses)
	if err != nil {
		return Result{}, err
	}
	defer s.conn.Close()
	return s.send(ctx, src)
}

// openFirst asks the agents in turn, and the next also when one has not answered within askNextAfter. So a frozen agent
// costs that long, and a slow one is still heard. The rest of the requests are withdrawn.
func openFirst(ctx context.Context, own *pki.Credentials, addresses []string) (*sender, error) {
	type answer struct {
		from   int
		sender *sender
		err    error
	}
	answers := make(chan answer, len(addresses))
	pending := map[int]context.CancelFunc{}
	defer func() {
		for _, withdraw := range pending {
			withdraw()
		}
		for range pending {
			if late := <-answers; late.err == nil {
				_ = late.sender.conn.Close()
			}
		}
	}()

	refusal := errors.New("there is none")
	for next := 0; next < len(addresses) || len(pending) > 0; next++ {
		var impatient <-chan time.Time
		if next < len(addresses) {
			var asking context.Context
			asking, pending[next] = context.WithCancel(ctx)
			go func(from int) {
				s, err := open(asking, own, addresses[from])
				answers <- answer{from, s, err}
			}(next)
			impatient = time.After(askNextAfter)
		}
		select {
		case <-impatient:
		case a := <-answers:
			delete(pending, a.from) // its context ends with the caller's
			if a.err == nil {
				return a.sender, nil
			}
			refusal = fmt.Errorf("%s: %w", addresses[a.from], wire.Cause(a.err))
		}
	}
	return nil, fmt.Errorf("no agent accepted the import: %w", refusal)
}

type sender struct {
	conn      *grpc.ClientConn
	stream    wire.Import_SendClient
	chunkSize int
}

func open(ctx context.Context, own *pki.Credentials, address string) (*sender, error) {
	conn, err := wire.Dial(own, "", address)
	if err != nil {
		return nil, err
	}
	stream, err := wire.NewImportClient(conn).Send(ctx)
	var response *wire.SendResponse
	if err == nil {
		response, err = stream.Recv()
	}
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	return &sender{conn: conn, stream: stream, chunkSize: int(response.GetAccepted().GetChunkSize())}, nil
}

func (s *sender) send(ctx context.Context, src *source.Source) (Result, error) {
	info, err := src.Read(ctx, s.chunkSize, func(chunk source.Chunk) error {
		return s.request(&wire.SendRequest{Step: &wire.SendRequest_Chunk_{Chunk: &wire.SendRequest_Chunk{
			Index: chunk.Index, Digest: chunk.Digest[:], Stored: chunk.Stored, VirtualBytes: src.Size(),
		}}})
	})
	if err == nil {
		err = s.request(&wire.SendRequest{Step: &wire.SendRequest_End_{End: &wire.SendRequest_End{VirtualBytes: info.Size}}})
	}
	if err != nil {
		return Result{}, err
	}

	response, err := s.stream.Recv()
	if err != nil {
		return Result{}, storeError(err)
	}
	stored := response.GetStored()
	digest, err := wire.Digest(stored.GetDigest())
	return Result{Info: info, Import: pool.Import{
		ImageID: stored.GetImageId(), Digest: digest,
		DoneBytes: stored.GetVirtualBytes(), VirtualBytes: stored.GetVirtualBytes(), StoredBytes: stored.GetStoredBytes(),
	}}, err
}

func (s *sender) request(request *wire.SendRequest) error {
	err := s.stream.Send(request)
	if errors.Is(err, io.EOF) { // the agent has ended the stream, and Recv says why
		if _, cause := s.stream.Recv(); cause != nil {
			err = cause
		}
	}
	if err != nil {
		return storeError(err)
	}
	return nil
}

func storeError(err error) error { return fmt.Errorf("storing the image: %w", wire.Cause(err)) }
