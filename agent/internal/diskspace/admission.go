// Package diskspace keeps an agent within its capacity, and leaves the rest of the node a part of the disk. As room runs out,
// things give way in the order in which they can be spared: the node cache, then new copies, then guests' writes.
package diskspace

import (
	"context"
	"fmt"
	"math"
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

// Node is what an Admission measures.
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

// Admission is safe for concurrent use. Until it has a policy, it admits everything.
type Admission struct {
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
func New(node Node) *Admission {
	return &Admission{node: node, measuring: semaphore.NewWeighted(1), budget: -1}
}

// SetPolicy puts a policy in force.
func (a *Admission) SetPolicy(p Policy) error {
	a.mu.Lock()
	a.policy = &p
	a.mu.Unlock()
	return a.Measure()
}

// AdmitCopy takes room for a placed copy. A refusal wraps ENOSPC.
func (a *Admission) AdmitCopy(bytes int64) error { return a.admit(bytes, copySteps) }

// AdmitWrite takes room for a guest's write. A refusal wraps ENOSPC.
func (a *Admission) AdmitWrite(bytes int64) error { return a.admit(bytes, writeSteps) }

func (a *Admission) admit(bytes, steps int64) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.policy != nil && (a.taken > a.last.step/2 || time.Since(a.last.at) > freshFor) {
		a.mu.Unlock()
		_ = a.Measure() // the last measurement stands, and the agent's maintenance reports the error
		a.mu.Lock()
	}
	if err := a.check(bytes, steps); err != nil {
		return err
	}
	a.taken += bytes
	return nil
}

// check needs mu.
func (a *Admission) check(bytes, steps int64) error {
	if a.last.at.IsZero() || a.last.spare-a.taken-bytes >= steps*a.last.step {
		return nil
	}
	return fmt.Errorf("%w: %s", syscall.ENOSPC, a.last.bound)
}

// Spare returns the room that is left for guests' writes, and the refusal that a copy would meet now.
func (a *Admission) Spare() (int64, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	return max(0, a.last.spare-writeSteps*a.last.step), a.check(0, copySteps)
}

// RoomForWrites returns the room that is left for guests' writes. It has no bound before the disk has been measured.
func (a *Admission) RoomForWrites() int64 {
	a.mu.Lock()
	measured := !a.last.at.IsZero()
	a.mu.Unlock()
	if room, _ := a.Spare(); measured {
		return room
	}
	return math.MaxInt64
}

// Measure looks at the disk, and fits the node cache to what it finds. Others fill the disk too, so it must be called
// every few seconds.
func (a *Admission) Measure() error {
	_ = a.measuring.Acquire(context.Background(), 1) // fails only with its context
	defer a.measuring.Release(1)
	a.mu.Lock()
	policy, taken := a.policy, a.taken
	a.mu.Unlock()
	if policy == nil {
		return nil
	}
	m, err := a.measure(*policy)
	if err != nil {
		return err
	}
	// Whole steps, so that a disk that others write to does not resize the cache all the time.
	if budget := min(policy.CacheBytes, max(0, m.spare/m.step-cacheSteps)*m.step); budget != a.budget {
		a.budget, err = budget, a.node.Cache.Resize(budget)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.last, a.taken = m, a.taken-taken
	return err
}

func (a *Admission) measure(p Policy) (measurement, error) {
	pending := a.node.Pending() // first, so that a write which is destaged meanwhile counts twice and not never
	size, free, err := a.node.Space()
	if err != nil {
		return measurement{}, err
	}
	reserve := size / 100 * int64(p.KeepFreePercent)
	m := measurement{at: time.Now(), spare: free + a.node.Cache.Bytes() - reserve, bound: "the disk is all but full"}
	if reserve > 0 {
		m.bound = fmt.Sprintf("the disk is down to the %d%% that keepFreePercent leaves to others", p.KeepFreePercent)
	}
	if p.Limit > 0 {
		size = min(size, p.Limit)
		if left := p.Limit - a.node.Held(); left < m.spare {
			m.spare, m.bound = left, "the agent has reached its capacity of "+humanize.IBytes(uint64(p.Limit))
		}
	}
	m.spare, m.step = m.spare-pending, min(max(size/stepsInAll, leastStep), mostStep)
	return m, nil
}
