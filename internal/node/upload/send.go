// Package upload carries an image from an importer, which reads the untrusted source, to one agent, which verifies
// the chunks and spreads them over the pool.
package upload

import (
	"context"
	"errors"
	"fmt"
	"io"

	"google.golang.org/grpc"

	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/rpc/wire"
	"github.com/paceline-io/paceline/pkg/image/source"
)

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
	refusal := errors.New("there is none")
	for _, address := range addresses {
		s, err := open(ctx, own, address)
		if err != nil {
			refusal = fmt.Errorf("%s: %w", address, wire.Cause(err))
			continue
		}
		defer s.conn.Close() // this pass of the loop is the last
		return s.send(ctx, src)
	}
	return Result{}, fmt.Errorf("no agent accepted the import: %w", refusal)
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
