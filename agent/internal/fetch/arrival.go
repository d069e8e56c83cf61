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

type arrival struct {
	Arrival
	read atomic.Bool
}

// MarkRead notes a read of a chunk. It returns how the chunk arrived, and whether the caller is the first to read it since.
// It returns the zero Arrival for a chunk that arrived too long ago.
func (f *Fetcher) MarkRead(digest image.Digest) (_ Arrival, first bool) {
	f.cache.Touch(digest)
	a, ok := f.arrivals.Get(digest)
	if !ok {
		return Arrival{}, false
	}
	return a.Arrival, !a.read.Swap(true)
}
