// Package relay spreads the serving of a chunk that a whole fleet wants at once. Its owner serves a few readers, and
// sends each of the others to one picked at random from those who came before. The readers thus form a tree of
// logarithmic depth, without anybody having to know who is booting.
package relay

import (
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/paceline-io/paceline/agent/internal/lru"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	// An owner serves a chunk to directBurst readers at once, and to one more in each directInterval.
	directBurst    = 8
	directInterval = 20 * time.Millisecond
	// Readers are forgotten once nobody has asked for so long, since they may have dropped the chunk.
	memory = 2 * time.Second

	chunkLimit  = 1024
	readerLimit = 256
)

// Table remembers who has recently asked an owner for which chunk. It is safe for concurrent use.
type Table struct {
	mu     sync.Mutex
	chunks *lru.Cache[*chunk]
}

type chunk struct {
	direct  *rate.Limiter
	asked   time.Time
	readers []string
}

// New returns a table that knows no reader.
func New() *Table { return &Table{chunks: lru.New[*chunk](chunkLimit)} }

// Admit notes a reader. It returns the node to send it to, or "" if the owner should serve it.
func (t *Table) Admit(digest image.Digest, reader string) (relay string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	c, ok := t.chunks.Get(digest)
	if !ok || time.Since(c.asked) > memory {
		c = &chunk{direct: rate.NewLimiter(rate.Every(directInterval), directBurst)}
		t.chunks.Add(digest, c, 1)
	}
	c.asked = time.Now()
	// One that asks again is served: a later reader may be waiting for it, and the two would wait for each other.
	if slices.Contains(c.readers, reader) {
		return ""
	}

	if !c.direct.Allow() {
		relay = c.readers[rand.IntN(len(c.readers))]
	}
	if len(c.readers) < readerLimit {
		c.readers = append(c.readers, reader)
	} else {
		c.readers[rand.IntN(readerLimit)] = reader
	}
	return relay
}
