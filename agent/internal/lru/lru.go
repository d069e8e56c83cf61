// Package lru keeps the most recently used chunks within a budget of bytes.
package lru

import (
	"math"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/paceline-io/paceline/pkg/image"
)

// Cache maps digests to values of known size. It is safe for concurrent use.
type Cache[V any] struct {
	mu      sync.Mutex
	entries *simplelru.LRU[image.Digest, entry[V]]
	bytes   int64
	budget  int64
}

type entry[V any] struct {
	value V
	bytes int64
}

// New returns an empty cache.
func New[V any](budget int64) *Cache[V] {
	c := &Cache[V]{budget: budget}
	// NewLRU fails only for a size below one.
	c.entries, _ = simplelru.NewLRU(math.MaxInt, func(_ image.Digest, e entry[V]) { c.bytes -= e.bytes })
	return c
}

// Get returns a value and marks it as used.
func (c *Cache[V]) Get(digest image.Digest) (V, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e, ok := c.entries.Get(digest)
	return e.value, ok
}

// Add stores a value and evicts to make room, perhaps that very value.
func (c *Cache[V]) Add(digest image.Digest, value V, bytes int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.entries.Remove(digest)
	c.entries.Add(digest, entry[V]{value, bytes})
	c.bytes += bytes
	c.trim()
}

// Remove forgets a digest.
func (c *Cache[V]) Remove(digest image.Digest) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.entries.Remove(digest)
}

// Digests returns those that have a value, the least recently used first.
func (c *Cache[V]) Digests() []image.Digest {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.entries.Keys()
}

// Bytes returns the size of the values held.
func (c *Cache[V]) Bytes() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.bytes
}

// Resize sets the budget.
func (c *Cache[V]) Resize(budget int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.budget = budget
	c.trim()
}

func (c *Cache[V]) trim() {
	for c.bytes > c.budget && c.entries.Len() > 0 {
		c.entries.RemoveOldest()
	}
}
