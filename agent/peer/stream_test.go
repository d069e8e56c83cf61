package peer

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/internal/rpc/wire"
	"github.com/paceline-io/paceline/pkg/image"
)

// answering is a peer whose chunks come from a function.
type answering struct {
	strict
	get func(context.Context, ChunkRequest) (ChunkReply, error)
}

func (a answering) GetChunk(ctx context.Context, r ChunkRequest) (ChunkReply, error) {
	return a.get(ctx, r)
}

// serveChunks serves get after edit has changed the description of the service.
func serveChunks(t *testing.T, edit func(*grpc.ServiceDesc), get func(context.Context, ChunkRequest) (ChunkReply, error)) Peer {
	service := wire.Peer_ServiceDesc
	service.Methods, service.Streams = slices.Clone(service.Methods), slices.Clone(service.Streams)
	edit(&service)
	return serve(t, pki.Agent, func(s *grpc.Server) { s.RegisterService(&service, server{local: answering{get: get}}) })
}

func streamsOnly(service *grpc.ServiceDesc) { service.Methods = nil }

func echo(_ context.Context, r ChunkRequest) (ChunkReply, error) {
	switch r.Digest[31] {
	case 1:
		return ChunkReply{}, ErrNotFound
	case 2:
		return ChunkReply{}, errors.New("a broken disk \xff")
	}
	return ChunkReply{Stored: slices.Repeat(r.Digest[:], 1+int(r.Digest[0])*100), Relay: r.From, Update: update}, nil
}

func TestFailureOfTheObjectStoreIsNotOneOfThePeer(t *testing.T) {
	failure := fmt.Errorf("%w: it is away", ErrObjectStore)
	p := serveChunks(t, streamsOnly, func(_ context.Context, r ChunkRequest) (ChunkReply, error) {
		if r.Route != OrObjectStore {
			return ChunkReply{}, ErrNotFound
		}
		return ChunkReply{}, failure
	})
	if _, err := p.GetChunk(t.Context(), ChunkRequest{Digest: digest, Route: OrObjectStore}); !errors.Is(err, ErrObjectStore) || err.Error() != failure.Error() {
		t.Errorf("the error is %v", err)
	}
}

func TestEachRequestGetsItsOwnAnswer(t *testing.T) {
	var broken atomic.Int64
	for name, edit := range map[string]func(*grpc.ServiceDesc){
		"over streams":             streamsOnly,
		"from a peer without them": func(service *grpc.ServiceDesc) { service.Streams = nil },
		"while they break": func(service *grpc.ServiceDesc) {
			service.Streams[0].Handler = func(_ any, call grpc.ServerStream) error {
				broken.Add(1)
				return errors.Join(call.RecvMsg(new(wire.GetChunkRequest)), errors.New("broken"))
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			p := serveChunks(t, edit, echo)
			var calls errgroup.Group
			calls.SetLimit(32)
			for i := range 256 {
				calls.Go(func() error {
					r := ChunkRequest{Digest: image.Digest{byte(i)}, Priority: Priority(i % 2), From: "a"}
					want, _ := echo(t.Context(), r)
					got, err := p.GetChunk(t.Context(), r)
					return errors.Join(err, expect(reflect.DeepEqual(got, want)))
				})
			}
			ok(t, calls.Wait())
			_, missing := p.GetChunk(t.Context(), ChunkRequest{Digest: image.Digest{31: 1}})
			_, failed := p.GetChunk(t.Context(), ChunkRequest{Digest: image.Digest{31: 2}})
			if !errors.Is(missing, ErrNotFound) || failed == nil || !strings.Contains(failed.Error(), "a broken disk") {
				t.Errorf("the errors arrive as %v and %v", missing, failed)
			}
		})
	}
	if broken.Load() < 2 {
		t.Error("no stream was started after one had broken")
	}
}

func TestStalledRequestDelaysNoOtherAndCanBeCancelled(t *testing.T) {
	stalled, cancelled := make(chan struct{}), make(chan struct{})
	p := serveChunks(t, streamsOnly, func(ctx context.Context, r ChunkRequest) (ChunkReply, error) {
		if r.Digest == digest {
			close(stalled)
			<-ctx.Done()
			close(cancelled)
		}
		return ChunkReply{}, nil
	})
	ctx, cancel := context.WithCancel(t.Context())
	result := make(chan error)
	go func() {
		_, err := p.GetChunk(ctx, ChunkRequest{Digest: digest})
		result <- err
	}()
	<-stalled
	_, err := p.GetChunk(t.Context(), ChunkRequest{})
	ok(t, err)
	cancel()
	if err := <-result; status.Code(err) != codes.Canceled {
		t.Errorf("the stalled request gives %v", err)
	}
	<-cancelled
}

func TestImportersGetNoStream(t *testing.T) {
	if _, err := overGRPC(t, pki.Importer).GetChunk(t.Context(), ChunkRequest{Digest: digest}); status.Code(err) != codes.PermissionDenied {
		t.Errorf("got %v", err)
	}
}
