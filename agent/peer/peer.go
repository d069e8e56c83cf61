// Package peer is what the agents of a pool ask of each other: chunks, and access profiles. An agent implements
// [Peer] and reaches the others through a [Network], which is gRPC over mutual TLS or plain calls within a process.
package peer

import (
	"context"
	"errors"
	"time"

	"github.com/paceline-io/paceline/pkg/image"
	"github.com/paceline-io/paceline/pkg/prefetch"
)

// ErrNotFound means that the peer answered, and has no sound copy of the chunk.
var ErrNotFound = errors.New("no copy of the chunk")

// ErrObjectStore means that the peer answered, has no copy of the chunk, and cannot get it from the object store now.
var ErrObjectStore = errors.New("the object store fails")

// Peer is an agent as the others see it. Byte slices are read-only on both sides.
type Peer interface {
	ReplicaVerifier
	// GetChunk returns a chunk's stored form, which the caller must verify.
	GetChunk(ctx context.Context, request ChunkRequest) (ChunkReply, error)
	// HurryChunk says that an instance now waits for a chunk that was asked for in the background.
	HurryChunk(ctx context.Context, digest image.Digest) error
	// PutChunk verifies a chunk and returns once it is durable.
	PutChunk(ctx context.Context, digest image.Digest, stored []byte) error
	// Record adds accesses to a profile that the peer keeps.
	Record(ctx context.Context, request RecordRequest) (prefetch.Update, error)
	// PutProfile offers an encoded profile. The peer takes it if it has seen more instances than its own copy.
	PutProfile(ctx context.Context, key ProfileKey, profile []byte) error
}

// Network finds peers.
type Network interface {
	// Peer returns the agent of a node. It does no I/O.
	Peer(node, address string) (Peer, error)
}

// ProfileKey names an access profile.
type ProfileKey struct {
	Image     image.Digest `json:"image"`
	Namespace string       `json:"namespace"`
	Name      string       `json:"name"`
	// Generation changes when the image's profiles are reset, which fences whoever still holds an older one.
	Generation int64 `json:"generation"`
}

// HintSubscription says which hints a reader wants, and which it has. The zero value wants none.
type HintSubscription struct {
	Key       ProfileKey
	Threshold prefetch.Threshold
	Have      prefetch.Cursor
}

// Priority says who waits for a chunk.
type Priority int32

const (
	// Demand is a read that an instance waits for.
	Demand Priority = iota
	// Prefetch waits behind demand reads.
	Prefetch
	// Upkeep waits as Prefetch does, and leaves the chunk in no cache.
	Upkeep
)

// Route says how a request may be answered.
type Route int32

const (
	// Direct asks for the peer's placed copy.
	Direct Route = iota
	// OrRelay does too, but lets a peer that many ask name a node that has just had the chunk from it.
	OrRelay
	// AsRelay asks such a node for the chunk that it has cached or is fetching.
	AsRelay
	// OrObjectStore asks for the peer's placed copy, which it fetches from the pool's bucket if it has none.
	OrObjectStore
)

// ChunkRequest asks for a chunk, and for any hints that the peer has at hand.
type ChunkRequest struct {
	Digest   image.Digest
	Priority Priority
	Route    Route
	// From is the asking node. Over gRPC it is taken from the caller's certificate.
	From     string
	Interest HintSubscription
}

// ChunkReply answers a ChunkRequest with either Stored or Relay.
type ChunkReply struct {
	Stored []byte
	Relay  string
	// Held is how long the peer took to answer.
	Held time.Duration
	// Disk is how long it took to read the chunk from its owner's disk, for this request or one shortly before.
	Disk   time.Duration
	Update prefetch.Update
}

// RecordRequest carries an instance's accesses to the profile named in its Interest.
type RecordRequest struct {
	Interest  HintSubscription
	WantHints bool
	Batch     prefetch.Batch
}
