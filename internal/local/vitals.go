package local

import (
	"context"
	"os"
	"runtime"
)

// Vitals is what an agent's process holds, in which a leak would show.
type Vitals struct {
	Goroutines, Descriptors int
	// HeapBytes is what is left after a collection.
	HeapBytes uint64
}

// Vitals asks a node's agent.
func (p *Pool) Vitals(ctx context.Context, node int) (Vitals, error) {
	return vitals.call(ctx, p, node, true)
}

func ownVitals() (Vitals, error) {
	runtime.GC()
	runtime.GC() // a sync.Pool lets go only at the second
	var memory runtime.MemStats
	runtime.ReadMemStats(&memory)
	descriptors, err := os.ReadDir("/proc/self/fd")
	return Vitals{runtime.NumGoroutine(), len(descriptors), memory.HeapAlloc}, err
}
