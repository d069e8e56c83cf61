package fetch

import (
	"sync/atomic"
	"time"

	"github.com/paceline-io/paceline/pkg/image"
)

// arrivalLimit is how many arrivals a node remembers. An older one passes for a chunk cached long ago.
const arrivalLimit = 1 << 16

// Arrival says how a chunk came into the node's caches.
type Arrival struct {
	At time.Time
	Cost
	// Remote is false for a copy placed on this node.
	Remote     bool
	Prefetched bool
	// Relayed says that so many nodes had just asked for it that its owner passed this one on.
	Relayed bool
}

// Cost is what a demand read of a chunk takes, judged by its fetch.
type Cost struct {
	// Seen is the time as things were, when the chunk may have been in a peer's memory.
	Seen time.Duration
	// Cold is the time for the first in the fleet to ask, who waits for the disk.
	Cold time.Duration

	disk time.Duration
}

type arrival struct {
	Arrival
	claimed atomic.Bool
}

// Claim notes a read of a chunk. It returns how the chunk arrived, and whether the caller is the first to read it since.
// It returns the zero Arrival for a chunk that arrived too long ago.
func (f *Fetcher) Claim(digest image.Digest) (_ Arrival, first bool) {
	f.cache.Touch(digest)
	a, ok := f.arrivals.Get(digest)
	if !ok {
		return Arrival{}, false
	}
	return a.Arrival, !a.claimed.Swap(true)
}
