// Package evict decides which chunks a cache keeps, within a budget of bytes and a time to live. It does no I/O, starts
// no goroutine and reads no clock, so equal calls give equal results, in an agent and in a replay.
//
// Arriving is not a use, because a prefetched chunk may never be read. And the uses of a chunk within one period count
// as one, because the instances and peers that read it in one rollout say no more about the next rollout than one does.
package evict

import (
	"fmt"
	"math"
	"time"

	"github.com/paceline-io/paceline/pkg/image"
)

const (
	// period is the stretch of the clock in which all uses of a chunk count as one.
	period = time.Minute
	// maxUses is where counts saturate.
	maxUses = 15
)

// Index is the set of chunks in a cache. An operation takes amortised constant time, plus as much for each chunk that
// it evicts. Times are counted from any fixed instant, and never run backwards. It is not safe for concurrent use.
type Index struct {
	// entries has Digest.Key as its key, which takes a quarter of a digest's space. Of two chunks with one key, the later
	// evicts the earlier.
	entries map[uint64]*entry
	byUse   list // every entry, by the time of its last use
	budget  int64

	name   Policy
	policy policy

	ttl    time.Duration
	cursor *entry // where Expire resumes; nil for the oldest entry

	// absent has the stamps of recent uses of chunks that were not there: a reader often gets a chunk before the cache
	// does. A stamp that is overwritten makes a count wrong by one.
	absent [256]uint64
}

// entry takes 80 bytes.
type entry struct {
	digest image.Digest
	links  [lanes]link
	used   time.Duration // the last use, or the arrival
	size   uint32
	uses   uint8 // the periods in which it was used since it arrived, up to maxUses
	queue  uint8 // which of the policy's lists holds it
}

// New returns an empty index with the default policy, no bound and no time to live.
func New() *Index {
	x := &Index{entries: map[uint64]*entry{}, byUse: list{lane: indexLane}, budget: math.MaxInt64}
	x.adopt(Default)
	return x
}

// Configure sets the policy and the time to live, of which 0 is none. The entries stay, with their order of use and
// their counts. Only a change of policy takes time, in proportion to the entries. After an error nothing has changed.
func (x *Index) Configure(name Policy, ttl time.Duration) error {
	if policies[name] == nil {
		return fmt.Errorf("eviction policy %q is not one of %q", name, Policies())
	}
	if ttl < 0 {
		return fmt.Errorf("time to live %v is negative", ttl)
	}
	x.ttl = ttl
	if name != x.name {
		x.adopt(name)
	}
	return nil
}

func (x *Index) adopt(name Policy) {
	x.name, x.policy = name, policies[name]()
	x.policy.resize(x.budget)
	for e := x.byUse.oldest; e != nil; e = e.links[indexLane].newer {
		x.policy.add(e)
	}
	for e := x.byUse.oldest; e != nil; e = e.links[indexLane].newer {
		for range e.uses {
			x.policy.count(e.digest.Key())
		}
	}
}

// Bytes returns the size of the chunks held.
func (x *Index) Bytes() int64 { return x.byUse.bytes }

// Fits reports whether a chunk of this size could be held at all.
func (x *Index) Fits(size int64) bool { return size <= min(x.budget, image.MaxStoredSize) }

// Has reports whether the chunk is held, expired or not. It is not a use.
func (x *Index) Has(digest image.Digest) bool { return x.find(digest) != nil }

func (x *Index) find(digest image.Digest) *entry {
	if e := x.entries[digest.Key()]; e != nil && e.digest == digest {
		return e
	}
	return nil
}

// Add enters a chunk, and returns the chunks evicted to make room, which may include this one. A chunk that was held
// keeps its count.
func (x *Index) Add(digest image.Digest, size int64, now time.Duration) (evicted []image.Digest) {
	if !x.Fits(size) {
		x.Remove(digest)
		return []image.Digest{digest}
	}
	key := digest.Key()
	e := &entry{digest: digest, size: uint32(size), used: now}
	if slot, stamp := x.stamp(key, now); *slot == stamp {
		e.uses = 1
	}
	if old := x.entries[key]; old != nil {
		x.remove(old)
		if old.digest == digest {
			e.uses = old.uses
		} else {
			evicted = append(evicted, old.digest)
		}
	}
	x.entries[key] = e
	x.byUse.push(e)
	x.policy.add(e)
	return x.trim(evicted)
}

// Use records a use of a chunk and restarts its time to live. If the chunk is not held, the use speaks for it when it
// arrives.
func (x *Index) Use(digest image.Digest, now time.Duration) {
	key, e := digest.Key(), x.find(digest)
	if e == nil {
		if slot, stamp := x.stamp(key, now); *slot != stamp {
			*slot = stamp
			x.policy.count(key)
		}
		return
	}
	if e.uses == 0 || now/period != e.used/period {
		e.uses = min(e.uses+1, maxUses)
		x.policy.count(key)
	}
	e.used = now
	x.unlink(e)
	x.byUse.push(e)
	x.policy.use(e)
}

// stamp returns a key's slot in absent, and what it holds if the key was used in this period.
func (x *Index) stamp(key uint64, now time.Duration) (slot *uint64, stamp uint64) {
	return &x.absent[key%uint64(len(x.absent))], key ^ ^uint64(now/period)
}

// Remove forgets a chunk and reports whether it was held.
func (x *Index) Remove(digest image.Digest) bool {
	e := x.find(digest)
	if e != nil {
		x.remove(e)
	}
	return e != nil
}

// Resize sets the budget and returns the chunks evicted to meet it.
func (x *Index) Resize(budget int64) (evicted []image.Digest) {
	x.budget = max(budget, 0)
	x.policy.resize(x.budget)
	return x.trim(nil)
}

func (x *Index) trim(evicted []image.Digest) []image.Digest {
	for x.Bytes() > x.budget {
		e := x.policy.victim()
		x.remove(e)
		evicted = append(evicted, e.digest)
	}
	return evicted
}

func (x *Index) remove(e *entry) {
	delete(x.entries, e.digest.Key())
	x.unlink(e)
	x.policy.remove(e)
}

// unlink takes an entry out of byUse, and from under the cursor.
func (x *Index) unlink(e *entry) {
	if x.cursor == e {
		x.cursor = e.links[indexLane].newer
	}
	x.byUse.remove(e)
}
