package evict

// Policy names a way of choosing what to evict.
type Policy string

// The policies, which docs/cache.md describes and compares.
const (
	LRU      Policy = "LRU"
	LFU      Policy = "LFU"
	WTinyLFU Policy = "WTinyLFU"

	Default = WTinyLFU
)

// Policies returns every policy, the simplest first.
func Policies() []Policy { return []Policy{LRU, LFU, WTinyLFU} }

var policies = map[Policy]func() policy{
	LRU:      func() policy { return &lru{} },
	LFU:      func() policy { return &lfu{} },
	WTinyLFU: func() policy { return &tinyLFU{sketch: newSketch()} },
}

// policy orders the entries of an index. It owns their queue and their links in the policy's lane.
type policy interface {
	add(e *entry)
	// use follows every use of an entry, whether or not it counted.
	use(e *entry)
	remove(e *entry)
	// victim returns the entry to evict, which the index then removes. It is called only while over the budget.
	victim() *entry
	// count follows every use that counts, of a chunk that is held or not.
	count(key uint64)
	resize(budget int64)
}
