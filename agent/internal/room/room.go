// Package room keeps an agent within its capacity, and leaves the rest of the node a part of the disk. As room runs out,
// things give way in the order in which they can be spared: the node cache, then new copies, then guests' writes.
package room

import (
	"context"
	"fmt"
	"sync"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/sync/semaphore"

	"github.com/paceline-io/paceline/agent/internal/store"
)

// Each of the three stops this many steps short of the end. A step is a part of the capacity, within bounds.
const (
	cacheSteps, copySteps, writeSteps = 16, 8, 1

	stepsInAll          = 400
	leastStep, mostStep = 256 << 10, 64 << 20

	// freshFor is how long a measurement serves, unless half a step has been taken since.
	freshFor = 100 * time.Millisecond
)

// Node is what a Keeper measures.
type Node struct {
	// Space is that of the data folder's file system.
	Space func() (total, free int64, err error)
	// Held returns what the agent has on the disk beside the node cache. It is called only under a Limit.
	Held func() int64
	// Pending returns the acknowledged writes that have yet to reach the disk.
	Pending func() int64
	Cache   *store.Cache
}

// Policy says how much an agent may take.
type Policy struct {
	CacheBytes int64
	// Limit bounds all that it holds, unless it is 0.
	Limit int64
	// KeepFreePercent of the file system is left to others.
	KeepFreePercent int
}

// Keeper is safe for concurrent use. Until it has a policy, it admits everything.
type Keeper struct {
	node      Node
	measuring *semaphore.Weighted
	budget    int64 // the node cache's; guarded by measuring

	mu     sync.Mutex
	policy *Policy
	last   measurement
	taken  int64 // since then
}

type measurement struct {
	at time.Time
	// spare is the room that there would be without the node cache.
	spare, step int64
	// bound says in words what limits spare.
	bound string
}

// New returns a node's keeper.
func New(node Node) *Keeper {
	return &Keeper{node: node, measuring: semaphore.NewWeighted(1), budget: -1}
}

// SetPolicy puts a policy in force.
func (k *Keeper) SetPolicy(p Policy) error {
	k.mu.Lock()
	k.policy = &p
	k.mu.Unlock()
	return k.Measure()
}

// AdmitCopy takes room for a placed copy. A refusal wraps ENOSPC.
func (k *Keeper) AdmitCopy(bytes int64) error { return k.admit(bytes, copySteps) }

// AdmitWrite takes room for a guest's write. A refusal wraps ENOSPC.
func (k *Keeper) AdmitWrite(bytes int64) error { return k.admit(bytes, writeSteps) }

func (k *Keeper) admit(bytes, steps int64) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.policy != nil && (k.taken > k.last.step/2 || time.Since(k.last.at) > freshFor) {
		k.mu.Unlock()
		_ = k.Measure() // the last measurement stands, and the agent's upkeep reports the error
		k.mu.Lock()
	}
	if err := k.check(bytes, steps); err != nil {
		return err
	}
	k.taken += bytes
	return nil
}

// check needs mu.
func (k *Keeper) check(bytes, steps int64) error {
	if k.last.at.IsZero() || k.last.spare-k.taken-bytes >= steps*k.last.step {
		return nil
	}
	return fmt.Errorf("%w: %s", syscall.ENOSPC, k.last.bound)
}

// Spare returns the room that is left for guests' writes, and the refusal that a copy would meet now.
func (k *Keeper) Spare() (int64, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	return max(0, k.last.spare-writeSteps*k.last.step), k.check(0, copySteps)
}

// Measure looks at the disk, and fits the node cache to what it finds. Others fill the disk too, so it must be called
// every few seconds.
func (k *Keeper) Measure() error {
	_ = k.measuring.Acquire(context.Background(), 1) // fails only with its context
	defer k.measuring.Release(1)
	k.mu.Lock()
	policy, taken := k.policy, k.taken
	k.mu.Unlock()
	if policy == nil {
		return nil
	}
	m, err := k.measure(*policy)
	if err != nil {
		return err
	}
	// Whole steps, so that a disk that others write to does not resize the cache all the time.
	if budget := min(policy.CacheBytes, max(0, m.spare/m.step-cacheSteps)*m.step); budget != k.budget {
		k.budget, err = budget, k.node.Cache.Resize(budget)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.last, k.taken = m, k.taken-taken
	return err
}

func (k *Keeper) measure(p Policy) (measurement, error) {
	pending := k.node.Pending() // first, so that a write which is destaged meanwhile counts twice and not never
	size, free, err := k.node.Space()
	if err != nil {
		return measurement{}, err
	}
	reserve := size / 100 * int64(p.KeepFreePercent)
	m := measurement{at: time.Now(), spare: free + k.node.Cache.Bytes() - reserve, bound: "the disk is all but full"}
	if reserve > 0 {
		m.bound = fmt.Sprintf("the disk is down to the %d%% that keepFreePercent leaves to others", p.KeepFreePercent)
	}
	if p.Limit > 0 {
		size = min(size, p.Limit)
		if left := p.Limit - k.node.Held(); left < m.spare {
			m.spare, m.bound = left, "the agent has reached its capacity of "+humanize.IBytes(uint64(p.Limit))
		}
	}
	m.spare, m.step = m.spare-pending, min(max(size/stepsInAll, leastStep), mostStep)
	return m, nil
}
