package fetch

import (
	"sync"
	"time"
)

const (
	// No read is slow before leastSlow, which a healthy spinning disk may take. Until one has been timed, none is
	// before firstSlow.
	leastSlow = 25 * time.Millisecond
	firstSlow = 100 * time.Millisecond
)

// latency follows the time of a node's demand fetches, as TCP does its round trips (RFC 6298).
type latency struct {
	mu              sync.Mutex
	mean, deviation time.Duration
	known           bool
}

// observe notes the time that a peer took to answer. The wait for one that was overtaken is no part of it, or a slow
// peer would teach the node to wait for it.
func (l *latency) observe(took time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.known {
		l.mean, l.deviation, l.known = took, took/2, true
	}
	l.deviation += ((took - l.mean).Abs() - l.deviation) / 4
	l.mean += (took - l.mean) / 8
}

// slow returns the time after which a fetch is unusually late.
func (l *latency) slow() time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.known {
		return firstSlow
	}
	return min(max(leastSlow, l.mean+4*l.deviation), backgroundHedge)
}
