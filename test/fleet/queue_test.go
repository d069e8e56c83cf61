package fleet_test

import (
	"slices"
	"sync"
	"time"
)

// queue is identical servers, such as cores or one direction of a link. Work takes the first that is free, in order of
// arrival and whatever its priority.
type queue struct {
	mu        sync.Mutex
	busyUntil []time.Time // of each server
	booked    time.Duration
}

func newQueue(servers int) *queue { return &queue{busyUntil: make([]time.Time, servers)} }

// book returns how long the work waits before it starts.
func (q *queue) book(work time.Duration) (wait time.Duration) {
	q.mu.Lock()
	defer q.mu.Unlock()
	slices.SortFunc(q.busyUntil, time.Time.Compare)
	wait = max(0, time.Until(q.busyUntil[0]))
	q.busyUntil[0] = time.Now().Add(wait + work)
	q.booked += work
	return wait
}

// run returns when the work is done.
func (q *queue) run(work time.Duration) { time.Sleep(q.book(work) + work) }

// full reports whether work would have to wait now.
func (q *queue) full() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return slices.MinFunc(q.busyUntil, time.Time.Compare).After(time.Now())
}

// busy returns how long a server has worked, on average.
func (q *queue) busy() time.Duration {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.booked / time.Duration(len(q.busyUntil))
}
