package mounter

import "sync"

// stack is safe for concurrent use.
type stack[T any] struct {
	mu    sync.Mutex
	items []T
}

// push reports false, and does nothing, if the stack has limit items.
func (s *stack[T]) push(item T, limit int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.items) >= limit {
		return false
	}
	s.items = append(s.items, item)
	return true
}

func (s *stack[T]) pop() (item T, ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if last := len(s.items) - 1; last >= 0 {
		item, s.items, ok = s.items[last], s.items[:last], true
	}
	return item, ok
}
