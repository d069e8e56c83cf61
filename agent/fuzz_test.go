package agent_test

import (
	"context"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/rpc/wire"
	"github.com/paceline-io/paceline/pkg/image"
	"github.com/paceline-io/paceline/pkg/prefetch"
)

// methods takes the place of a gRPC server, and calls each method with a message's bytes.
type methods []func(ctx context.Context, message []byte)

func (m *methods) RegisterService(service *grpc.ServiceDesc, implementation any) {
	for _, method := range service.Methods {
		*m = append(*m, func(ctx context.Context, message []byte) {
			_, _ = method.Handler(implementation, ctx, func(into any) error { return proto.Unmarshal(message, into.(proto.Message)) }, nil)
		})
	}
}

// FuzzPeerRequests sends the same bytes to every method of a real agent, which must go on serving the right ones.
func FuzzPeerRequests(f *testing.F) {
	data := content(1, 2)
	chunk, stored := image.Encode(data[:chunkSize])
	var root image.Digest
	builder, err := image.NewBuilder(chunkSize, func(context.Context, image.Digest, []byte) error { return nil })
	if err == nil {
		eachChunk(data, func(index int64, digest image.Digest, _ []byte) { _ = builder.Add(f.Context(), index, digest) })
		root, err = builder.Finish(f.Context(), int64(len(data)))
	}
	if err != nil {
		f.Fatal(err)
	}
	key := &wire.ProfileKey{Image: root[:], Namespace: "ns", Name: "default"}
	interest := &wire.Interest{Key: key, ThresholdPercent: 10}
	profile, _ := new(prefetch.Profile).MarshalBinary()
	for _, message := range []proto.Message{
		&wire.GetChunkRequest{Digest: chunk[:], Interest: interest, Route: wire.Route_ROUTE_OR_RELAY},
		&wire.PutChunkRequest{Digest: chunk[:], Stored: stored},
		&wire.RecordRequest{Interest: interest, WantHints: true, First: true, Chunks: []int64{1, 1 << 62, -1}, AtMicros: []int64{5, -5, 1 << 62}},
		&wire.PutProfileRequest{Key: key, Profile: profile},
		&wire.HoldsRequest{Epoch: 1, Digests: [][]byte{chunk[:]}},
	} {
		seed, _ := proto.Marshal(message)
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, message []byte) {
		inPool(t, 1, func(p *testPool) {
			var all methods
			peer.Register(&all, p.agents[0].Peer())
			p.importImage(data)
			for _, call := range all {
				call(p.Context(), message)
			}
			p.expectContent(p.create(0, pool.VolumeSpec{ID: "v", Image: root, Namespace: "ns", Prefetch: pool.DefaultPrefetch()}), data)
		})
	})
}
