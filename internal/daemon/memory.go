package daemon

import (
	"context"
	"math"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	// headroom is what the Go runtime may take beside the chunks on its heap before it collects harder. Together with the
	// program's own pages it stays under 256 MiB.
	headroom = 176 << 20
	// leastSlack is always left above the heap that is in use. Clients that do not read their replies can make that larger
	// than the limit, and the collector would then run all the time, at every volume's cost.
	leastSlack = 48 << 20
	// limitInterval is how soon the limit follows a change.
	limitInterval = 250 * time.Millisecond
)

// limitMemory keeps the runtime's soft memory limit at the size of those chunks plus headroom, until ctx ends.
// Without it, garbage may grow as large as they are. They hold no pointers, so collecting more often is cheap.
// Whoever sets GOMEMLIMIT is obeyed instead.
func limitMemory(ctx context.Context, cacheBytes func() int64) {
	if os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	applied := debug.SetMemoryLimit(-1)
	defer debug.SetMemoryLimit(applied)
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	ticker := time.NewTicker(limitInterval)
	defer ticker.Stop()
	for {
		metrics.Read(live)
		limit := min(max(cacheBytes(), 0), math.MaxInt64-headroom) + headroom
		if limit = max(limit, int64(live[0].Value.Uint64())+leastSlack); limit != applied {
			debug.SetMemoryLimit(limit)
			applied = limit
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}
