package main

import (
	"encoding/binary"
	"math/rand/v2"
	"time"

	"github.com/paceline-io/paceline/agent/internal/evict"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	chunkSize = 256 << 10
	// meanStored is the size of a chunk that compresses 3:1, as those of a boot do.
	meanStored = chunkSize / 3
)

// node calls an index as store.Cache does, and keeps the score.
type node struct {
	index        *evict.Index
	now          time.Duration
	wanted, hits int
}

func newNode(policy evict.Policy, budget int64) (*node, error) {
	n := &node{index: evict.New()}
	n.index.Resize(budget)
	return n, n.index.Configure(policy, 0)
}

// get is Cache.Get.
func (n *node) get(digest image.Digest) bool {
	held := n.index.Has(digest)
	if held {
		n.touch(digest)
	}
	return held
}

// touch is Cache.Touch.
func (n *node) touch(digest image.Digest) { n.index.Use(digest, n.now) }

// fetch is Cache.Get, and Cache.Put after a miss.
func (n *node) fetch(digest image.Digest) (hit bool) {
	if hit = n.get(digest); !hit {
		n.index.Add(digest, storedSize(digest), n.now)
	}
	return hit
}

// want fetches a chunk that counts towards the hit ratio.
func (n *node) want(digest image.Digest) {
	n.wanted++
	if n.fetch(digest) {
		n.hits++
	}
}

// newChunk returns the digest of content that has not been seen before.
func newChunk(random *rand.Rand) (digest image.Digest) {
	binary.BigEndian.PutUint64(digest[:], random.Uint64())
	return digest
}

// storedSize is uniform from a half to one and a half times meanStored.
func storedSize(digest image.Digest) int64 { return meanStored/2 + int64(digest.Key()%meanStored) }

// span returns the first and the last chunk that a read of at least a byte covers.
func span(offset, bytes int64) (first, last int64) {
	return offset / chunkSize, (offset + bytes - 1) / chunkSize
}
