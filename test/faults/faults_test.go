//go:build linux

package faults

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/internal/base/wake"
)

// witnesses are the first nodes. They are never killed, so that a leak has the whole run to grow in.
const witnesses = 2

// A fault returns once it is over, though the pool may still be mending it.
type fault struct {
	name string
	run  func(*injector) error
}

// The faults of a list take turns, and the lists run side by side. So one node at most is out of reach, and no copy is
// damaged unless the other is sound.
var faultLists = [][]fault{
	{{"kill", (*injector).kill}, {"freeze", (*injector).freeze}, {"partition", (*injector).partition}},
	{{"bit flip", (*injector).flip}, {"full disk", (*injector).fill}, {"capacity change", (*injector).reweigh}},
}

type injector struct {
	*rig
	random *rand.Rand
	kills  [nodes]int64
	// pauses are the times from the start of a killed agent's next process until its guest had an answer.
	pauses []time.Duration
	// cacheFlips counts the damage to node caches that a guest read right afterwards.
	cacheFlips atomic.Int64
}

func (in *injector) anyNode() *node { return in.nodes[in.random.IntN(nodes)] }

// last lets a fault go on for a while. Some outlast the time that a peer has to answer.
func (in *injector) last() {
	wake.Sleep(in.Context(), []time.Duration{300, 1000, 1000, 2000, 2000, 6000}[in.random.IntN(6)]*time.Millisecond)
}

func (in *injector) kill() error {
	return in.restart(in.nodes[witnesses+in.random.IntN(nodes-witnesses)])
}

// restart kills agents, and returns once their next processes serve.
func (in *injector) restart(victims ...*node) error {
	for _, n := range victims {
		if err := syscall.Kill(int(n.pid.Load()), syscall.SIGKILL); err != nil {
			return err
		}
		in.kills[n.number]++
	}
	for _, n := range victims {
		for n.starts.Load() <= in.kills[n.number] && in.Context().Err() == nil {
			wake.Sleep(in.Context(), 5*time.Millisecond)
		}
		if err := n.guest.verify(in.Context(), imageSize-sector, sector); err != nil { // which no lane writes to
			return err
		}
		if len(victims) == 1 {
			in.pauses = append(in.pauses, time.Since(*n.started.Load()))
		}
		for wake.Sleep(in.Context(), 20*time.Millisecond) { // until it has let go of the pool file's lock
			if _, unready := in.pool.Vitals(in.Context(), n.number); unready == nil {
				break
			}
		}
	}
	return nil
}

func (in *injector) freeze() error {
	pid := int(in.anyNode().pid.Load())
	err := syscall.Kill(pid, syscall.SIGSTOP)
	in.last()
	return errors.Join(err, syscall.Kill(pid, syscall.SIGCONT))
}

func (in *injector) partition() error {
	host := in.anyNode().host
	err := host.Cut(in.Context())
	in.last()
	return errors.Join(err, host.Join(in.Context()))
}

// fill takes all the free space of a node's disk, and what the agent frees meanwhile too.
func (in *injector) fill() error {
	n := in.anyNode()
	n.guest.fullUntil.Store(new(time.Now().Add(time.Hour)))
	filler, err := os.Create(filepath.Join(n.dir, "filler"))
	if err != nil {
		return err
	}
	for range 2 {
		if err := unix.Fallocate(int(filler.Fd()), 0, 0, 1<<30); !errors.Is(err, unix.ENOSPC) {
			return fmt.Errorf("the disk is not full: %w", err)
		}
		in.last()
	}
	err = errors.Join(filler.Truncate(0), filler.Sync(), filler.Close())
	n.guest.fullUntil.Store(new(time.Now().Add(20 * time.Second))) // the agent may be frozen before it sees the room
	return err
}

func (in *injector) reweigh() error {
	return in.pool.SetWeight(in.anyNode().number, 0.25+2*in.random.Float64())
}

// inject spreads so many faults of a list over the run, each kind as often as the others.
func (in *injector) inject(ctx context.Context, list []fault, count int) (done map[string]int, _ error) {
	done, began, list := map[string]int{}, time.Now(), slices.Clone(list)
	for i := 0; i < count && ctx.Err() == nil; i++ {
		if i%len(list) == 0 {
			in.random.Shuffle(len(list), func(a, b int) { list[a], list[b] = list[b], list[a] })
		}
		f := list[i%len(list)]
		if err := f.run(in); err != nil {
			return done, fmt.Errorf("fault %d, %s: %w", i, f.name, err)
		}
		done[f.name]++
		wake.Sleep(ctx, time.Until(began.Add(*length/soaks*time.Duration(i+1)/time.Duration(count))))
	}
	return done, nil
}
