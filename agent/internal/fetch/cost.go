package fetch

import (
	"slices"
	"sync"
	"time"
)

// Cost is what a demand read of a chunk takes, judged by its fetch.
type Cost struct {
	// Seen is the time as things were, when the chunk may have been in a peer's memory.
	Seen time.Duration
	// Cold is the time for the first in the fleet to ask, who waits for the disk.
	Cold time.Duration

	disk time.Duration
}

// costs tells what fetches cost from how long they took. Prefetches come in bursts and wait for each other on the
// link and the processors, which reads on demand would not. So no part of a fetch counts for more than twice the
// lower quartile of the recent ones.
type costs struct {
	mu        sync.Mutex
	own, disk window
}

// estimate takes the time that a fetch spent on the node's own link and processors, that it was held by the peer, and
// that its chunk took to come off the disk.
func (c *costs) estimate(own, held, disk time.Duration) Cost {
	c.mu.Lock()
	defer c.mu.Unlock()
	own = c.own.bound(own)
	if disk > 0 {
		disk = c.disk.bound(disk)
	}
	return Cost{Seen: own + min(held, disk), Cold: own + disk, disk: disk}
}

// OwnShare returns the part of a fetch from cold, from 0 to 1, that takes up the node's own link and processors. Only
// the rest can go on side by side with other fetches at no cost to them.
func (f *Fetcher) OwnShare() float64 {
	f.costs.mu.Lock()
	defer f.costs.mu.Unlock()
	if f.costs.disk.quartile == 0 {
		return 0
	}
	return float64(f.costs.own.quartile) / float64(f.costs.own.quartile+f.costs.disk.quartile)
}

// window holds the latest times of one kind.
type window struct {
	times    [32]time.Duration
	added    int
	quartile time.Duration
}

func (w *window) bound(took time.Duration) time.Duration {
	w.times[w.added%len(w.times)] = took
	w.added++
	sorted := w.times
	known := sorted[:min(w.added, len(sorted))]
	slices.Sort(known)
	w.quartile = known[len(known)/4]
	return min(took, 2*w.quartile)
}
