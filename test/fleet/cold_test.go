package fleet_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/paceline-io/paceline/agent"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/internal/trace"
)

// teachers is the size of the fleet that puts the image and its profile in the bucket.
const teachers = 16

// coldStart is a learned boot of a new pool, whose nodes have empty disks and get their first state as it begins.
type coldStart struct {
	// storing is how many of the nodes store. The others are compute nodes.
	storing int
	// vanishPercent of those stop answering for good, each at a seeded moment of its own boot.
	vanishPercent int
}

// coldResult is the benchmark's JSON with -bucket.
type coldResult struct {
	Nodes    int    `json:"nodes"`
	Storing  int    `json:"storing"`
	Vanished int    `json:"vanished"`
	Seed     uint64 `json:"seed"`
	// The times are those of the instances that did not vanish.
	FloorSeconds   float64 `json:"floorSeconds"`
	LearnedSeconds float64 `json:"learnedSeconds"`
	// Boot is what the bucket was asked until the last instance was ready, and Refill until every node had its copies.
	Boot   bucketLoad `json:"boot"`
	Refill bucketLoad `json:"refill"`
	Run    run        `json:"run"`
}

func simulateCold(t *testing.T, s scenario) (r coldResult) {
	t.Helper()
	img, err := newStandIn(s.traces)
	if err != nil {
		t.Fatal(err)
	}
	testenv.InVirtualTime(t, func(t *testing.T) {
		store := &objectStore{reads: map[chunkInPack]int{}}
		for _, step := range []func() (*virtualPool, error){
			func() (*virtualPool, error) { return s.teach(t.Context(), img, store) },
			func() (*virtualPool, error) { return s.startCold(t.Context(), img, store, &r) },
		} {
			p, err := step()
			if err := errors.Join(err, p.close()); err != nil {
				t.Fatal(err)
			}
		}
	})
	return r
}

// teach boots another fleet once, on a pool that has the image, and waits until the bucket has that and the profile.
func (s scenario) teach(ctx context.Context, img *standIn, store *objectStore) (*virtualPool, error) {
	s.nodes, s.seed = teachers, ^s.seed
	p, err := startPool(poolShape{nodes: s.nodes, storing: s.nodes, planted: true, writeCacheBytes: s.writeCacheBytes, store: store}, img)
	if err == nil {
		err = p.cool(ctx)
	}
	if err == nil {
		err = p.await("upload the image", func(r pool.Report) bool {
			return !slices.ContainsFunc(r.ObjectStore.Uploads, func(u pool.Upload) bool { return !u.Complete })
		})
	}
	if err != nil {
		return p, err
	}
	f, err := s.newFleet(ctx, p, &run{Name: "first"})
	if err == nil {
		err = f.rollOut(ctx)
	}
	time.Sleep(time.Minute)
	return p, err
}

func (s scenario) startCold(ctx context.Context, img *standIn, store *objectStore, r *coldResult) (*virtualPool, error) {
	*r = coldResult{Nodes: s.nodes, Storing: min(s.cold.storing, s.nodes), Seed: s.seed, Run: run{Name: "learned"}}
	p, err := startPool(poolShape{nodes: s.nodes, storing: r.Storing, writeCacheBytes: s.writeCacheBytes, store: store}, img)
	if err != nil {
		return p, err
	}
	f, err := s.newFleet(ctx, p, &r.Run)
	if err != nil {
		return p, err
	}
	random, compute := rand.New(rand.NewPCG(s.seed, 3)), s.nodes-r.Storing
	r.Vanished, f.vanishAt = compute*s.cold.vanishPercent/100, map[int]time.Duration{}
	for _, i := range random.Perm(compute)[:r.Vanished] {
		delay := f.instances[r.Storing+i].Delay
		f.vanishAt[r.Storing+i] = delay + time.Duration(random.Float64()*float64(f.floorOf(r.Storing+i)-delay))
	}

	store.resetCounts()
	if err := errors.Join(p.apply(ctx), p.setPaced(true), f.boot(ctx)); err != nil {
		return p, err
	}
	r.FloorSeconds, r.LearnedSeconds, r.Boot = f.floor().Seconds(), r.Run.Seconds, store.load()
	if err := f.tearDown(ctx); err != nil {
		return p, err
	}
	err = p.await("refill", func(r pool.Report) bool { return r.EpochReached == r.Epoch })
	r.Refill = store.load()
	return p, err
}

// await gives the agents a moment, and returns once something holds for each.
func (p *virtualPool) await(what string, holds func(pool.Report) bool) error {
	busy := func(a *agent.Agent) bool { return !holds(a.Report()) }
	for began := time.Now(); time.Since(began) < 3*time.Second || slices.ContainsFunc(p.agents, busy); time.Sleep(time.Second) {
		if time.Since(began) > 10*time.Minute {
			return fmt.Errorf("the pool does not %s", what)
		}
	}
	return nil
}

// TestColdFleetSparesTheBucket boots a small fleet from the bucket alone, while some of its compute nodes vanish.
func TestColdFleetSparesTheBucket(t *testing.T) {
	if len(scenarios) > 0 {
		t.Skip("the benchmark was asked for")
	}
	steps := make([]trace.Step, 100)
	for i, chunk := range rand.New(rand.NewPCG(1, 1)).Perm(leastImageSize / chunkSize)[:len(steps)] {
		steps[i] = trace.Step{Think: 20 * time.Millisecond, Op: trace.Read, Offset: int64(chunk) * chunkSize, Bytes: sectorSize}
	}
	r := simulateCold(t, scenario{
		nodes: 30, seed: 1, traces: []trace.Schedule{trace.Serial(steps)}, prefetch: pool.DefaultPrefetch(),
		cold: &coldStart{storing: 10, vanishPercent: 20},
	})
	if r.Vanished != 4 || r.Boot.Chunks < len(steps) || r.Refill.Chunks < leastImageSize/chunkSize || r.Refill.MostReads > 2 || r.Run.Hits == 0 {
		t.Errorf("%+v", r)
	}
}
