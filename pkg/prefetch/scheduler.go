package prefetch

import (
	"cmp"
	"container/heap"
	"context"
	"sync"
)

// Scheduler fetches hinted chunks for one instance, the most accessed first and among equals the earliest. It
// starts no fetch while the instance waits for a read of its own. It is safe for concurrent use.
type Scheduler struct {
	wake chan struct{}

	mu       sync.Mutex
	queue    hintQueue
	settled  map[int64]struct{} // read by the instance or fetched for it
	demands  int
	fetching int
}

// NewScheduler returns a scheduler with nothing to fetch.
func NewScheduler() *Scheduler {
	return &Scheduler{wake: make(chan struct{}, 1), settled: map[int64]struct{}{}}
}

// Offer queues hints. A chunk is fetched at most once, however often it is hinted.
func (s *Scheduler) Offer(hints []Hint) {
	s.change(func() {
		for _, hint := range hints {
			if _, settled := s.settled[hint.Chunk]; !settled {
				heap.Push(&s.queue, hint)
			}
		}
	})
}

// Skip notes that the instance has read a chunk itself.
func (s *Scheduler) Skip(chunk int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.settled[chunk] = struct{}{}
}

// Yield holds back new fetches until resume is called, once. Calls may overlap.
func (s *Scheduler) Yield() (resume func()) {
	s.change(func() { s.demands++ })
	return func() { s.change(func() { s.demands-- }) }
}

// Run calls fetch for one queued chunk after another, up to window at a time. It returns when ctx has ended and
// every call has returned. A fetch that fails is not tried again: the instance will ask if it needs the chunk.
func (s *Scheduler) Run(ctx context.Context, window int, fetch func(ctx context.Context, chunk int64)) {
	var fetches sync.WaitGroup
	defer fetches.Wait()
	for ctx.Err() == nil {
		if chunk, ok := s.next(window); ok {
			fetches.Go(func() {
				fetch(ctx, chunk)
				s.change(func() { s.fetching-- })
			})
			continue
		}
		select {
		case <-s.wake:
		case <-ctx.Done():
		}
	}
}

func (s *Scheduler) next(window int) (chunk int64, ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.demands == 0 && s.fetching < window && len(s.queue) > 0 {
		chunk = s.queue[0].Chunk
		heap.Pop(&s.queue)
		if _, settled := s.settled[chunk]; !settled {
			s.settled[chunk] = struct{}{}
			s.fetching++
			return chunk, true
		}
	}
	return 0, false
}

func (s *Scheduler) change(apply func()) {
	s.mu.Lock()
	apply()
	s.mu.Unlock()
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// hintQueue is a heap whose top is the hint to fetch next.
type hintQueue []Hint

func (q hintQueue) Len() int      { return len(q) }
func (q hintQueue) Swap(i, j int) { q[i], q[j] = q[j], q[i] }
func (q *hintQueue) Push(x any)   { *q = append(*q, x.(Hint)) }

func (q hintQueue) Less(i, j int) bool {
	return cmp.Or(cmp.Compare(q[j].Count, q[i].Count), cmp.Compare(q[i].Mean, q[j].Mean), cmp.Compare(q[i].Chunk, q[j].Chunk)) < 0
}

func (q *hintQueue) Pop() any {
	*q = (*q)[:len(*q)-1]
	return nil // next has read the top already
}
