package daemon

import (
	"bytes"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/paceline-io/paceline/internal/node/upload"
	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/rpc/wire"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/pkg/image"
	"github.com/paceline-io/paceline/pkg/image/source"
)

const chunkSize = 4096

// pair is a pool of two daemons with one copy of one image, and no cache, so that reads keep crossing the network.
type pair struct {
	*testing.T
	authority pki.Authority
	daemons   []*Daemon
	content   []byte
	root      image.Digest
}

func (p *pair) ok(err error) {
	p.Helper()
	if err != nil {
		p.Fatal(err)
	}
}

func (p *pair) issue(to *pki.Credentials, role pki.Role, name string, lifetime time.Duration) *pki.Credentials {
	bundle, err := p.authority.Issue(pki.Identity{Role: role, Name: name}, lifetime)
	p.ok(errors.Join(err, to.Set(bundle)))
	return to
}

func newPair(t *testing.T) *pair {
	t.Setenv("GOMEMLIMIT", "off") // the daemons would set the test's
	p := &pair{T: t, content: make([]byte, 32*chunkSize)}
	var err error
	p.authority, err = pki.NewAuthority("pool")
	p.ok(err)
	state := pool.State{Settings: pool.DefaultSettings(), Addresses: map[string]string{}}
	state.Settings.ChunkSize, state.Settings.CacheBytes, state.Settings.MemoryCacheBytes = chunkSize, 0, 0
	state.Settings.WriteCache.Bytes, state.Settings.KeepFreePercent, state.Settings.ReadTimeout = 64<<10, 0, 10*time.Second
	state.Layout, _, err = pool.NewLayout("pool").Next(map[string]int64{"a": 1, "b": 1}, 1)
	p.ok(err)
	var running sync.WaitGroup
	defer t.Cleanup(running.Wait)
	for _, name := range []string{"a", "b"} {
		d, err := Open(Config{
			Node: name, DataDir: t.TempDir(), PeerAddress: "127.0.0.1:0", NBDSocket: filepath.Join(testenv.SocketDir(t), "nbd"),
			Credentials: p.issue(new(pki.Credentials), pki.Agent, name, time.Hour), Log: slog.New(slog.DiscardHandler),
		})
		p.ok(err)
		running.Go(func() {
			if err := d.Run(t.Context()); err != nil {
				t.Error(err)
			}
		})
		p.daemons, state.Addresses[name] = append(p.daemons, d), d.Address()
	}
	for _, d := range p.daemons {
		p.ok(d.Agent.Apply(t.Context(), state))
	}
	_, _ = rand.NewChaCha8([32]byte{}).Read(p.content)
	src, err := source.OpenReader(t.Context(), "image", bytes.NewReader(p.content), int64(len(p.content)), source.Options{})
	p.ok(err)
	result, err := upload.Send(t.Context(), []string{p.daemons[0].Address()}, p.issue(new(pki.Credentials), pki.Importer, "first", time.Hour), src)
	p.ok(errors.Join(err, src.Close()))
	p.root = result.Import.Digest
	return p
}

func (p *pair) dial(transport credentials.TransportCredentials) *grpc.ClientConn {
	conn, err := grpc.NewClient(p.daemons[0].Address(), grpc.WithTransportCredentials(transport), grpc.WithNoProxy())
	p.ok(err)
	p.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (p *pair) as(role pki.Role, name string, lifetime time.Duration) *grpc.ClientConn {
	return p.dial(credentials.NewTLS(p.issue(new(pki.Credentials), role, name, lifetime).ClientConfig("")))
}

// beginImport returns an import that the agent has accepted.
func (p *pair) beginImport(conn *grpc.ClientConn) (wire.Import_SendClient, error) {
	stream, err := wire.NewImportClient(conn).Send(p.Context())
	if err == nil {
		_, err = stream.Recv()
	}
	return stream, err
}

func TestOnlyTheRightRoleReachesAService(t *testing.T) {
	p := newPair(t)
	stranger := &pair{T: t}
	stranger.authority, _ = pki.NewAuthority("pool")
	trusting := stranger.issue(new(pki.Credentials), pki.Agent, "b", time.Hour).ClientConfig("")
	trusting.VerifyConnection = nil
	callers := map[string]*grpc.ClientConn{
		"no TLS":         p.dial(insecure.NewCredentials()),
		"no certificate": p.dial(credentials.NewTLS(&tls.Config{InsecureSkipVerify: true})),
		"another pool's": p.dial(credentials.NewTLS(trusting)),
		"expired":        p.as(pki.Agent, "b", -time.Minute),
		"agent":          p.as(pki.Agent, "b", time.Hour),
		"importer":       p.as(pki.Importer, "x", time.Hour),
		"operator":       p.as(pki.Operator, "x", time.Hour),
	}
	// Most methods find this malformed, and must not say so to a stranger.
	message := wrapperspb.Bytes([]byte{0xff})
	for allowed, services := range map[string][]grpc.ServiceDesc{
		"agent": {wire.Peer_ServiceDesc, wire.Custody_ServiceDesc}, "operator": {wire.Control_ServiceDesc},
	} {
		for caller, conn := range callers {
			for _, service := range services {
				for _, method := range service.Methods {
					err := conn.Invoke(t.Context(), "/"+service.ServiceName+"/"+method.MethodName, message, new(emptypb.Empty))
					shut := status.Code(err) == codes.PermissionDenied || status.Code(err) == codes.Unavailable && !strings.Contains(err.Error(), "volume's spec")
					if shut == (caller == allowed) {
						t.Errorf("%s calling %s: %v", caller, method.MethodName, err)
					}
				}
			}
		}
	}
	for caller, conn := range callers {
		if _, err := p.beginImport(conn); (err == nil) != (caller == "importer") {
			t.Errorf("%s importing: %v", caller, err)
		}
	}
	if info, err := os.Stat(p.daemons[0].config.NBDSocket); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the NBD socket is %v (%v)", info, err)
	}
}

func TestImporterCannotClaimChunksByTheirDigest(t *testing.T) {
	p := newPair(t)
	theirs := image.Sum(p.content[:chunkSize])
	_, other := image.Encode(bytes.Repeat([]byte{1}, chunkSize))
	forged := slices.Clone(other) // with the checksum that their chunk would have
	table := crc32.MakeTable(crc32.Castagnoli)
	binary.LittleEndian.PutUint32(forged, crc32.Update(crc32.Checksum(theirs[:], table), table, forged[4:]))
	p.ok(image.Check(theirs, forged))
	for _, stored := range [][]byte{nil, other, forged} {
		stream, err := p.beginImport(p.as(pki.Importer, "thief", time.Hour))
		p.ok(err)
		_ = stream.Send(&wire.SendRequest{Step: &wire.SendRequest_Chunk_{Chunk: &wire.SendRequest_Chunk{Digest: theirs[:], Stored: stored}}})
		_ = stream.Send(&wire.SendRequest{Step: &wire.SendRequest_End_{End: &wire.SendRequest_End{VirtualBytes: chunkSize}}})
		if response, err := stream.Recv(); err == nil {
			t.Errorf("with %d bytes sent, the answer is %v", len(stored), response)
		}
	}
	for _, i := range p.daemons[0].Agent.Report().Imports {
		if !i.Digest.IsZero() && i.ImageID != "first" {
			t.Errorf("the agent vouches for %+v", i)
		}
	}
}

func TestImportsAreBounded(t *testing.T) {
	p := newPair(t)
	for title, end := range map[string]func() *grpc.ClientConn{
		"with its certificate":    func() *grpc.ClientConn { return p.as(pki.Importer, "brief", 3*time.Second) },
		"when another takes over": func() *grpc.ClientConn { return p.as(pki.Importer, "twice", time.Hour) },
	} {
		silent, err := p.beginImport(end())
		p.ok(err)
		_, err = p.beginImport(p.as(pki.Importer, "twice", time.Hour))
		p.ok(err)
		giveUp := time.AfterFunc(time.Minute, func() { _ = silent.CloseSend() })
		if _, err := silent.Recv(); err == nil || !giveUp.Stop() {
			t.Errorf("a silent import does not end %s: %v", title, err)
		}
	}
	var refusal error
	for i := 0; i < 20 && refusal == nil; i++ {
		_, refusal = p.beginImport(p.as(pki.Importer, strconv.Itoa(i), time.Hour))
	}
	if status.Code(refusal) != codes.Unavailable {
		t.Errorf("20 imports at once give %v", refusal)
	}
}

func TestCertificatesRotateWithNoFailedRead(t *testing.T) {
	const lifetime = 3 * time.Second
	p := newPair(t)
	rotate := func() {
		for _, d := range p.daemons {
			p.issue(d.config.Credentials, pki.Agent, d.config.Node, lifetime)
		}
	}
	rotate() // before the reader's first connection
	reader := p.daemons[1].Agent
	p.ok(reader.CreateVolume(t.Context(), pool.VolumeSpec{ID: "v", Image: p.root}))
	v, err := reader.Volume("v")
	p.ok(err)
	got := make([]byte, len(p.content))
	for began := time.Now(); time.Since(began) < 2*lifetime; time.Sleep(10 * time.Millisecond) {
		rotate()
		if err := v.ReadAt(t.Context(), got, 0); err != nil || !bytes.Equal(got, p.content) {
			t.Fatalf("after %v: wrong bytes or none: %v", time.Since(began), err)
		}
	}
	if fetched := reader.Report().FetchedBytes; fetched < 2*int64(len(got)) {
		t.Errorf("only %d bytes crossed the network", fetched)
	}
}

func TestSecondAgentOnAFolderIsRefused(t *testing.T) {
	config := newPair(t).daemons[0].config
	for _, folders := range [][2]string{{config.DataDir, ""}, {t.TempDir(), config.DataDir}} {
		config.DataDir, config.WriteCacheDir = folders[0], folders[1]
		if _, err := Open(config); err == nil || !strings.Contains(err.Error(), "another agent is using") {
			t.Errorf("got %v", err)
		}
	}
}
