package mirror

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/paceline-io/paceline/agent/internal/overlay"
)

const (
	// leastCost is what the shortest write, or a trim of any length, counts as.
	leastCost = 4 << 10
	// maxRanges bounds the memory of the list. Beyond it, ranges that are near each other become one.
	maxRanges = 1 << 17
)

// Changes lists the ranges that have been written since a pass began, and slows the writers if it is told to. It is safe
// for concurrent use.
type Changes struct {
	// Patience is how long writes wait for a copy that makes no progress.
	Patience time.Duration

	mu     sync.Mutex
	ranges []overlay.Range
	bytes  int64 // their cost, with each write counted

	// While progress is not nil, writers wait if bytes exceeds allowed. It is closed and replaced whenever that rises.
	progress chan struct{}
	allowed  int64
	stalls   time.Time // when the copy will count as stalled
}

// Add notes a write that has ended, with or without an error. data is how many bytes it had, which is 0 for a trim.
func (c *Changes) Add(r overlay.Range, data int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.ranges, c.bytes = append(c.ranges, r), c.bytes+max(leastCost, data)
	if len(c.ranges) < maxRanges {
		return
	}
	for gap := int64(0); len(c.ranges) > maxRanges/2; gap = max(leastCost, 2*gap) {
		c.ranges = join(c.ranges, gap)
	}
}

// Admit waits until the guest may begin another write. A copy that has stalled holds up nobody.
func (c *Changes) Admit(ctx context.Context) {
	for {
		c.mu.Lock()
		progress, over, left := c.progress, c.bytes > c.allowed, time.Until(c.stalls)
		c.mu.Unlock()
		if progress == nil || !over || left <= 0 {
			return
		}
		select {
		case <-progress:
		case <-time.After(left):
		case <-ctx.Done():
			return
		}
	}
}

// Release lets the writers go, until a pass slows them again.
func (c *Changes) Release() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.wake(false)
}

func (c *Changes) cost() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.bytes
}

// take begins a pass, and returns its ranges in order.
func (c *Changes) take(throttle bool) []overlay.Range {
	c.mu.Lock()
	ranges := c.ranges
	c.ranges, c.bytes, c.allowed = nil, 0, 0
	c.wake(throttle)
	c.mu.Unlock()
	return join(ranges, 0)
}

// copied lets the guest write half as much again.
func (c *Changes) copied(cost int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.allowed += cost / 2
	c.wake(c.progress != nil)
}

// wake needs mu.
func (c *Changes) wake(throttle bool) {
	if c.progress != nil {
		close(c.progress)
	}
	if c.progress, c.stalls = nil, time.Now().Add(c.Patience); throttle {
		c.progress = make(chan struct{})
	}
}

// join sorts ranges, and makes one of those that are no more than gap apart.
func join(ranges []overlay.Range, gap int64) []overlay.Range {
	slices.SortFunc(ranges, func(a, b overlay.Range) int { return cmp.Compare(a.Offset, b.Offset) })
	joined := ranges[:0]
	for _, r := range ranges {
		if n := len(joined); n > 0 && r.Offset <= joined[n-1].Offset+joined[n-1].Length+gap {
			joined[n-1].Length = max(joined[n-1].Length, r.Offset+r.Length-joined[n-1].Offset)
		} else {
			joined = append(joined, r)
		}
	}
	return joined
}
