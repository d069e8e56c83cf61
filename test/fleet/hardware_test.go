package fleet_test

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"

	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image"
	"github.com/paceline-io/paceline/pkg/prefetch"
)

// The hardware is that of the prefetching paper.
const (
	linkBytesPerSecond = 117.5e6
	linkLatency        = 100 * time.Microsecond

	// storedBytes is what disks and links are charged for a chunk, however small its stand-in is.
	storedBytes = chunkSize / 3
	// Every message pays for headers and its fixed fields, and for each hint or access in it. Both are rounded up.
	messageBytes = 300
	entryBytes   = 12
)

// drive returns the paper's disk, with a full chunk's transfer added to every access. That is right for a stand-in,
// and overcharges manifest pages and the syncs of small files.
func drive() (disk.Model, error) {
	model, err := disk.ModelNamed("sata-2011")
	if err == nil {
		model.Flat.RotationMs += storedBytes / (model.Read.BusMBps * 1e3)
	}
	return model, err
}

// fabric is a switch with a full-duplex link to each node. Each direction of a link carries one message at a time, in
// order of arrival, whatever its priority.
type fabric struct {
	peers  peer.Memory
	hosts  map[string]*host // by node
	chunks atomic.Int64     // sent over links
}

// host is a node's link and cores.
type host struct {
	sending, receiving, processor *queue
	vanished                      atomic.Bool
}

func newHost() *host {
	return &host{sending: newQueue(1), receiving: newQueue(1), processor: newQueue(cores)}
}

// reach waits for the end of ctx if the host has vanished. Nothing tells a caller so, not even a reset.
func (h *host) reach(ctx context.Context) error {
	if !h.vanished.Load() {
		return nil
	}
	<-ctx.Done()
	return ctx.Err()
}

func transferTime(bytes int) time.Duration {
	return time.Duration(float64(messageBytes+bytes) / linkBytesPerSecond * float64(time.Second))
}

// carry returns when a message has arrived. One that is abandoned has used its links all the same.
func carry(ctx context.Context, from, to *host, bytes int) error {
	if err := from.reach(ctx); err != nil {
		return err
	}
	// The first bit reaches the receiver's link one latency after it left the sender's.
	time.Sleep(from.sending.book(transferTime(bytes)) + linkLatency)
	to.receiving.run(transferTime(bytes))
	return cmp.Or(to.reach(ctx), ctx.Err())
}

// port is a node's end of the fabric.
type port struct {
	fabric *fabric
	host   *host
}

func (p port) Peer(node, address string) (peer.Peer, error) {
	remote, err := p.fabric.peers.Peer(node, address)
	return link{p, remote, p.fabric.hosts[node], remote}, err
}

// link is a peer at the other end of the fabric.
type link struct {
	port
	peer.ReplicaVerifier // no boot asks it anything
	to                   *host
	remote               peer.Peer
}

// call carries a request there, and back a reply of the size that serve returns.
func (l link) call(ctx context.Context, bytes int, serve func() (int, error)) error {
	if err := carry(ctx, l.host, l.to, bytes); err != nil {
		return err
	}
	bytes, err := serve()
	if lost := carry(ctx, l.to, l.host, bytes); lost != nil {
		return lost
	}
	return err
}

func (l link) GetChunk(ctx context.Context, request peer.ChunkRequest) (reply peer.ChunkReply, err error) {
	err = l.call(ctx, 0, func() (bytes int, err error) {
		if reply, err = l.remote.GetChunk(ctx, request); len(reply.Stored) > 0 {
			bytes = storedBytes
			l.fabric.chunks.Add(1)
			l.to.processor.run(sendTime)
		}
		return bytes + entryBytes*len(reply.Update.Hints), err
	})
	if len(reply.Stored) > 0 {
		l.host.processor.run(receiveTime)
	}
	return reply, err
}

func (l link) HurryChunk(ctx context.Context, digest image.Digest) error {
	return l.call(ctx, 0, func() (int, error) { return 0, l.remote.HurryChunk(ctx, digest) })
}

func (l link) PutChunk(ctx context.Context, digest image.Digest, stored []byte) error {
	return l.call(ctx, storedBytes, func() (int, error) { return 0, l.remote.PutChunk(ctx, digest, stored) })
}

func (l link) Record(ctx context.Context, request peer.RecordRequest) (update prefetch.Update, err error) {
	err = l.call(ctx, entryBytes*len(request.Batch.Accesses), func() (_ int, err error) {
		update, err = l.remote.Record(ctx, request)
		return entryBytes * len(update.Hints), err
	})
	return update, err
}

func (l link) PutProfile(ctx context.Context, key peer.ProfileKey, profile []byte) error {
	return l.call(ctx, len(profile), func() (int, error) { return 0, l.remote.PutProfile(ctx, key, profile) })
}
