//go:build linux

package faults

import (
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/paceline-io/paceline/internal/local"
)

// What an agent may hold at the end beyond what it held at the start: its NBD workers, buffers, and the chunks that
// a full disk has put on its heap.
var slack = local.Vitals{Goroutines: 4, Descriptors: 1, HeapBytes: 2<<20 + memoryCache}

// An agent with a bucket also keeps the connections by which it lists that every few seconds, and what it has read of indexes.
var bucketSlack = local.Vitals{Goroutines: slack.Goroutines + 12, Descriptors: slack.Descriptors + 4, HeapBytes: slack.HeapBytes + 2<<20}

// soaks is how many tests share the run's length and its faults.
const soaks = 2

func TestSoak(t *testing.T) { soak(t, false, faultLists, slack) }

func TestSoakWithABucket(t *testing.T) { soak(t, true, bucketFaultLists, bucketSlack) }

func soak(t *testing.T, withBucket bool, lists [][]fault, slack local.Vitals) {
	withRig(t, withBucket, func(r *rig) {
		var before [nodes]local.Vitals
		var copiesBefore [nodes]int
		mounterDescriptors := map[*node]int{}
		for _, n := range r.nodes {
			r.addGuest(n)
			if n.mounterPID != 0 {
				r.awaitHits(n)
				mounterDescriptors[n] = r.mounterDescriptors(n)
			}
		}
		for i := range before {
			var err error
			before[i], err = r.pool.Vitals(r.Context(), i)
			r.ok(err)
			copiesBefore[i] = r.copiesOn(r.nodes[i])
		}

		kills := r.underFaults(lists)

		for i, n := range r.nodes {
			r.ok(n.guest.verify(r.Context(), 0, imageSize))
			if starts := n.starts.Load(); starts != 1+kills[i] {
				r.Errorf("node %d was killed %d times, and started %d times", i, kills[i], starts)
			}
		}
		r.awaitFullCopies()
		if withBucket {
			r.awaitCleanBucket()
			r.proxy.DropConnections() // or the idle ones would take a while to close
		}
		for n, was := range mounterDescriptors {
			r.awaitHits(n)
			r.eventually(func() error { // a mounter connects for a moment whenever it asks for its volume's size
				if now := r.mounterDescriptors(n); now > was {
					return fmt.Errorf("the mounter of node %d grew from %d to %d descriptors", n.number, was, now)
				}
				return nil
			})
		}
		for i, was := range before {
			// The store keeps the copies that it has served in memory. It is chance which of them it had served at the start.
			heapLimit := was.HeapBytes + slack.HeapBytes + uint64(max(r.copiesOn(r.nodes[i]), copiesBefore[i]))*chunkSize
			var now local.Vitals
			r.eventually(func() (err error) {
				if now, err = r.pool.Vitals(r.Context(), i); now.Goroutines > was.Goroutines+slack.Goroutines ||
					now.Descriptors > was.Descriptors+slack.Descriptors || now.HeapBytes > heapLimit {
					return fmt.Errorf("node %d grew from %+v to %+v", i, was, now)
				}
				return err
			})
			g := r.nodes[i].guest
			r.Logf("node %d: %d kills, %d reads (slowest %v), %d writes, %d refused; from %+v to %+v", i, kills[i],
				g.reads.Load(), slices.Max(g.slowest[:]).Round(time.Millisecond), g.writes.Load(), g.refusals.Load(), was, now)
		}
	})
}

// underFaults runs the guests while the faults last, and returns how often each node was killed.
func (r *rig) underFaults(lists [][]fault) (kills [nodes]int64) {
	all, ctx := errgroup.WithContext(r.Context())
	over := make(chan struct{})
	for _, n := range r.nodes {
		for lane := range lanes {
			all.Go(func() error {
				if err := n.guest.work(ctx, over, lane, *seed<<8|uint64(n.number)); err != nil {
					return fmt.Errorf("the guest of node %d: %w", n.number, err)
				}
				return nil
			})
		}
	}
	var injecting sync.WaitGroup
	var injectors []*injector
	for i, list := range lists {
		in := &injector{rig: r, random: rand.New(rand.NewPCG(*seed, uint64(i)))}
		injectors = append(injectors, in)
		injecting.Add(1)
		all.Go(func() error {
			defer injecting.Done()
			done, err := in.inject(ctx, list, max(len(list), *faults/soaks/len(faultLists)))
			r.Log("faults:", done)
			return err
		})
	}
	injecting.Wait()
	if r.proxy != nil {
		r.proxy.Heal()
	}
	close(over)
	r.ok(all.Wait())
	if pauses := slices.Sorted(slices.Values(injectors[0].pauses)); len(pauses) > 0 {
		r.Logf("from an agent's new process to its guest's answer: median %v, longest %v", pauses[len(pauses)/2], pauses[len(pauses)-1])
	}
	r.Logf("guests read %d damaged slots of node caches", injectors[1].cacheFlips.Load())
	return injectors[0].kills
}

// awaitFullCopies waits until each chunk is sound on both its owners, and no other node has it.
func (r *rig) awaitFullCopies() {
	state, err := r.pool.State()
	r.ok(err)
	for _, digest := range r.chunks() {
		r.eventually(func() error {
			owners, err := r.holders(state.Layout, digest)
			for _, n := range r.nodes {
				if _, absent := os.Stat(n.chunkFile(digest)); absent == nil && !slices.Contains(owners, n) {
					return fmt.Errorf("node %d keeps chunk %s", n.number, digest)
				}
			}
			return err
		})
	}
	r.Logf("at epoch %d every chunk has its two copies", state.Layout.Epoch)
}
