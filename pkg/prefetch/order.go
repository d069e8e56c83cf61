package prefetch

import (
	"cmp"
	"container/heap"
)

// Order says which hint is fetched first.
type Order int

const (
	// Earliest fetches chunks in the order in which instances need them.
	Earliest Order = iota
	// MostAccessed is the paper's order: the chunk that most instances read first, and among equals the earliest.
	MostAccessed
)

// hintQueue is a heap whose top is the hint to fetch next.
type hintQueue struct {
	order Order
	hints []Hint
}

func (q *hintQueue) add(hint Hint) { heap.Push(q, hint) }

func (q *hintQueue) take() Hint {
	top := q.hints[0]
	heap.Pop(q)
	return top
}

func (q *hintQueue) Len() int      { return len(q.hints) }
func (q *hintQueue) Swap(i, j int) { q.hints[i], q.hints[j] = q.hints[j], q.hints[i] }
func (q *hintQueue) Push(x any)    { q.hints = append(q.hints, x.(Hint)) }

func (q *hintQueue) Less(i, j int) bool {
	a, b := q.hints[i], q.hints[j]
	if q.order == MostAccessed && a.Count != b.Count {
		return a.Count > b.Count
	}
	return cmp.Or(cmp.Compare(a.Mean, b.Mean), cmp.Compare(a.Chunk, b.Chunk)) < 0
}

func (q *hintQueue) Pop() any {
	q.hints = q.hints[:len(q.hints)-1]
	return nil // take has read the top already
}
