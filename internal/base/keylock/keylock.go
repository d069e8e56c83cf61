// Package keylock runs the operations on one key one after another, and those on different keys side by side.
package keylock

import (
	"context"
	"sync"
)

// Mutex is a lock for each key, for which a caller can stop waiting. The zero value is ready for use.
type Mutex struct {
	mu   sync.Mutex
	busy map[string]chan struct{} // closed when the operation on that key is over
}

// Do runs an operation when no other on the key is under way, unless ctx has ended by then.
func (m *Mutex) Do(ctx context.Context, key string, operation func() error) error {
	mine := make(chan struct{})
	for {
		if err := ctx.Err(); err != nil {
			return err
		}
		ahead := m.claim(key, mine)
		if ahead == nil {
			break
		}
		select {
		case <-ahead:
		case <-ctx.Done():
		}
	}
	defer func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		delete(m.busy, key)
		close(mine)
	}()
	return operation()
}

// claim returns nil if the key was free, and otherwise the channel of the operation that has it.
func (m *Mutex) claim(key string, mine chan struct{}) <-chan struct{} {
	m.mu.Lock()
	defer m.mu.Unlock()
	if ahead := m.busy[key]; ahead != nil {
		return ahead
	}
	if m.busy == nil {
		m.busy = map[string]chan struct{}{}
	}
	m.busy[key] = mine
	return nil
}
