// Package memlimit keeps a process's garbage small. Left alone, the Go runtime lets it grow as large as what is in use.
// Here that is mostly payloads, which hold no pointers, so collecting more often is cheap.
package memlimit

import (
	"context"
	"math"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// interval is how soon the limit follows a change.
const interval = 250 * time.Millisecond

// Budget is what the Go runtime may take before it collects harder.
type Budget struct {
	// Base is allowed at all times.
	Base int64
	// Cache, unless it is nil, returns the size of a cache on the heap, which is allowed on top.
	Cache func() int64
	// Slack is always left above what is in use. Clients can make that larger than the budget, and the collector
	// would then run all the time, at every volume's cost.
	Slack int64
}

// Keep holds the runtime's soft memory limit to the budget until ctx ends. Whoever sets GOMEMLIMIT is obeyed instead.
func (b Budget) Keep(ctx context.Context) {
	if os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	applied := debug.SetMemoryLimit(-1)
	defer debug.SetMemoryLimit(applied)
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		limit := b.Base
		if b.Cache != nil {
			limit += min(max(b.Cache(), 0), math.MaxInt64-b.Base)
		}
		if limit = max(limit, inUse()+b.Slack); limit != applied {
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

// inUse returns the least limit that lets the heap hold what is live. The runtime counts stacks, its own structures and
// the gaps in its spans against the limit, and keeps 3% of the rest in reserve.
func inUse() int64 {
	samples := []metrics.Sample{
		{Name: "/gc/heap/live:bytes"}, {Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/objects:bytes"},
		{Name: "/memory/classes/heap/free:bytes"}, {Name: "/memory/classes/heap/released:bytes"},
	}
	metrics.Read(samples)
	value := func(i int) int64 { return int64(samples[i].Value.Uint64()) }
	live, overhead := value(0), value(1)-value(2)-value(3)-value(4)
	return live + live/16 + overhead
}
