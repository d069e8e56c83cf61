package peer

import (
	"context"
	"errors"
	"net"
	"reflect"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/internal/rpc/wire"
	"github.com/paceline-io/paceline/pkg/image"
	"github.com/paceline-io/paceline/pkg/prefetch"
)

var (
	digest   = image.Sum([]byte("chunk"))
	key      = ProfileKey{Image: digest, Namespace: "ns", Name: "boot", Generation: 3}
	interest = HintSubscription{Key: key, Threshold: 10, Have: prefetch.Cursor{Origin: 7, Version: 8}}
	update   = prefetch.Update{From: 8, To: prefetch.Cursor{Origin: 7, Version: 9}, Hints: []prefetch.Hint{{Chunk: 1, Count: 2, Mean: time.Second}}}
	request  = ChunkRequest{Digest: digest, Priority: Upkeep, Route: AsRelay, From: "a", Interest: interest}
	reply    = ChunkReply{Stored: make([]byte, image.MaxStoredSize), Relay: "c", Held: time.Millisecond, Disk: time.Second, Update: update}
	accesses = RecordRequest{Interest: interest, WantHints: true, Batch: prefetch.Batch{First: true, Last: true, Accesses: []prefetch.Access{{Chunk: 4, At: time.Second}}}}
)

// strict answers only the very requests above.
type strict struct{}

func expect(same bool) error {
	if !same {
		return errors.New("the request changed on its way")
	}
	return nil
}

func (strict) GetChunk(_ context.Context, r ChunkRequest) (ChunkReply, error) {
	if r.Digest.IsZero() {
		return ChunkReply{}, ErrNotFound
	}
	return reply, expect(r == request)
}

func (strict) HurryChunk(_ context.Context, d image.Digest) error { return expect(d == digest) }

func (strict) PutChunk(_ context.Context, d image.Digest, stored []byte) error {
	return expect(d == digest && len(stored) == image.MaxStoredSize)
}

func (strict) Record(_ context.Context, r RecordRequest) (prefetch.Update, error) {
	return update, expect(reflect.DeepEqual(r, accesses))
}

func (strict) PutProfile(_ context.Context, k ProfileKey, profile []byte) error {
	return expect(k == key && string(profile) == "profile")
}

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// overGRPC serves a strict peer, and reaches it in the given role.
func overGRPC(t *testing.T, role pki.Role) Peer {
	return serve(t, role, func(s *grpc.Server) { Register(s, strict{}) })
}

func serve(t *testing.T, role pki.Role, register func(*grpc.Server)) Peer {
	_, p := connect(t, role, register)
	return p
}

func TestConnectionEndsWhenItsNodeHasLeft(t *testing.T) {
	network, p := connect(t, pki.Agent, func(s *grpc.Server) { Register(s, strict{}) })
	network.Retain(map[string]string{"b": ""})
	_, err := p.GetChunk(t.Context(), request)
	ok(t, err)
	network.Retain(map[string]string{"c": "elsewhere"})
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	for conn := p.(*client).conn; conn.GetState() != connectivity.Shutdown; time.Sleep(time.Millisecond) {
		ok(t, ctx.Err())
	}
}

func connect(t *testing.T, role pki.Role, register func(*grpc.Server)) (*GRPC, Peer) {
	authority, err := pki.NewAuthority("pool")
	ok(t, err)
	credentials := func(holder pki.Identity) *pki.Credentials {
		bundle, err := authority.Issue(holder, time.Hour)
		var c pki.Credentials
		ok(t, errors.Join(err, c.Set(bundle)))
		return &c
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	ok(t, err)
	server := wire.NewServer(credentials(pki.Identity{Role: pki.Agent, Name: "b"}))
	register(server)
	go func() { _ = server.Serve(listener) }()
	network := NewGRPC(credentials(pki.Identity{Role: role, Name: "a"}))
	t.Cleanup(func() {
		ok(t, network.Close())
		server.Stop()
	})
	p, err := network.Peer("b", listener.Addr().String())
	ok(t, err)
	return network, p
}

// callAll makes each call once.
func callAll(ctx context.Context, p Peer) []error {
	gotReply, getErr := p.GetChunk(ctx, request)
	gotUpdate, recordErr := p.Record(ctx, accesses)
	if getErr == nil && recordErr == nil && (!reflect.DeepEqual(gotReply, reply) || !reflect.DeepEqual(gotUpdate, update)) {
		getErr = errors.New("a reply changed on its way")
	}
	return append(callReplicaVerifier(ctx, p), getErr, recordErr, p.HurryChunk(ctx, digest), p.PutChunk(ctx, digest, reply.Stored), p.PutProfile(ctx, key, []byte("profile")))
}

func TestNetworksCarryEveryCall(t *testing.T) {
	var memory Memory
	memory.Listen("address", strict{})
	direct, err := memory.Peer("b", "address")
	ok(t, err)
	for name, p := range map[string]Peer{"memory": direct, "gRPC": overGRPC(t, pki.Agent)} {
		t.Run(name, func(t *testing.T) {
			ok(t, errors.Join(callAll(t.Context(), p)...))
			if _, err := p.GetChunk(t.Context(), ChunkRequest{}); !errors.Is(err, ErrNotFound) {
				t.Errorf("a missing chunk gives %v", err)
			}
			if err := p.HurryChunk(t.Context(), image.Digest{}); err == nil || !strings.Contains(err.Error(), "changed on its way") {
				t.Errorf("the peer's error arrives as %v", err)
			}
		})
	}
}

func TestImportersAreNoPeers(t *testing.T) {
	for i, err := range callAll(t.Context(), overGRPC(t, pki.Importer)) {
		if status.Code(err) != codes.PermissionDenied {
			t.Errorf("call %d gives %v", i, err)
		}
	}
}

func TestOversizedMessagesAreRefused(t *testing.T) {
	p := overGRPC(t, pki.Agent)
	if err := p.PutProfile(t.Context(), key, make([]byte, 3*image.MaxStoredSize)); status.Code(err) != codes.ResourceExhausted {
		t.Errorf("got %v", err)
	}
	ok(t, p.HurryChunk(t.Context(), digest))
}

func TestMalformedMessagesAreRefused(t *testing.T) {
	remote := overGRPC(t, pki.Agent).(*client).remote
	_, shortDigest := remote.GetChunk(t.Context(), &wire.GetChunkRequest{Digest: []byte{1}})
	_, uneven := remote.Record(t.Context(), &wire.RecordRequest{Chunks: []int64{1}})
	_, noKey := remote.PutProfile(t.Context(), &wire.PutProfileRequest{})
	for i, err := range []error{shortDigest, uneven, noKey} {
		if status.Code(err) != codes.InvalidArgument {
			t.Errorf("message %d gives %v", i, err)
		}
	}
}

// FuzzReply checks that whatever is taken for a reply survives being passed on, and yields no chunk but the right one.
func FuzzReply(f *testing.F) {
	_, stored := image.Encode([]byte("chunk"))
	seed, _ := proto.Marshal(chunkReplyToWire(ChunkReply{Stored: stored, Update: update}))
	f.Add(seed)
	f.Fuzz(func(t *testing.T, raw []byte) {
		var message wire.GetChunkResponse
		if proto.Unmarshal(raw, &message) != nil {
			return
		}
		got, err := chunkReplyFromWire(&message)
		if err != nil {
			return
		}
		if again, err := chunkReplyFromWire(chunkReplyToWire(got)); err != nil || len(again.Update.Hints) != len(got.Update.Hints) {
			t.Errorf("%+v comes back as %+v (%v)", got, again, err)
		}
		if plain, err := image.Decode(digest, got.Stored); err == nil && string(plain) != "chunk" {
			t.Errorf("%q passes for the chunk", plain)
		}
	})
}
