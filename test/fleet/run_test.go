package fleet_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/internal/trace"
)

// scenario is one fleet, with an instance on each node.
type scenario struct {
	nodes int
	seed  uint64
	// traces are dealt out to the instances in turn. Each run takes those after the run before.
	traces   []trace.Schedule
	prefetch pool.Prefetch
	// writeCacheBytes replaces the default, unless it is 0.
	writeCacheBytes int64
	// timeline asks for the times at which chunks were read.
	timeline bool
	// cold, unless it is nil, asks for a start from the bucket in place of the three runs.
	cold *coldStart
}

// result is the benchmark's JSON.
type result struct {
	Nodes           int     `json:"nodes"`
	Seed            uint64  `json:"seed"`
	FloorSeconds    float64 `json:"floorSeconds"`
	OnDemandSeconds float64 `json:"onDemandSeconds"`
	FirstSeconds    float64 `json:"firstSeconds"`
	LearnedSeconds  float64 `json:"learnedSeconds"`
	FirstWaste      float64 `json:"firstWaste"`
	LearnedWaste    float64 `json:"learnedWaste"`
	Runs            []run   `json:"runs"`
}

// run is one boot of the fleet from cold.
type run struct {
	Name    string  `json:"name"`
	Seconds float64 `json:"seconds"`
	// Waste is the chunks fetched and never read, divided by the chunks read.
	Waste float64 `json:"waste"`
	Hits  int64   `json:"hits"`
	// Sent counts the chunks that crossed a link, twice where a hedged read brought two.
	Sent    int64 `json:"sent"`
	Busiest load  `json:"busiest"`
	// The speedups are those that status would show, with and without the on-demand run as its baseline.
	MeasuredSpeedup  float64  `json:"measuredSpeedup"`
	EstimatedSpeedup float64  `json:"estimatedSpeedup"`
	Timeline         timeline `json:"timeline,omitempty"`

	slowest time.Duration
}

func simulate(t *testing.T, s scenario) (r result) {
	t.Helper()
	img, err := newStandIn(s.traces)
	if err != nil {
		t.Fatal(err)
	}
	testenv.InVirtualTime(t, func(t *testing.T) {
		p, err := startPool(poolShape{nodes: s.nodes, storing: s.nodes, planted: true, writeCacheBytes: s.writeCacheBytes}, img)
		if err == nil {
			r, err = s.compare(t.Context(), p)
		}
		if err := errors.Join(err, p.close()); err != nil {
			t.Fatal(err)
		}
	})
	return r
}

func (s scenario) compare(ctx context.Context, p *virtualPool) (result, error) {
	r := result{Nodes: s.nodes, Seed: s.seed, Runs: []run{{Name: "on-demand"}, {Name: "first"}, {Name: "learned"}}}
	for i := range r.Runs {
		f, err := s.newFleet(ctx, p, &r.Runs[i])
		if err != nil {
			return r, err
		}
		f.firstTrace, f.prefetch.Enabled, r.FloorSeconds = i*s.nodes, i > 0, f.floor().Seconds()
		if err := f.rollOut(ctx); err != nil {
			return r, fmt.Errorf("the %s run: %w", f.run.Name, err)
		}
		f.run.MeasuredSpeedup = float64(r.Runs[0].slowest) / float64(f.run.slowest)
	}
	r.OnDemandSeconds, r.FirstSeconds, r.LearnedSeconds = r.Runs[0].Seconds, r.Runs[1].Seconds, r.Runs[2].Seconds
	r.FirstWaste, r.LearnedWaste = r.Runs[1].Waste, r.Runs[2].Waste
	return r, nil
}

// fleet is a run in progress.
type fleet struct {
	scenario
	pool       *virtualPool
	instances  []trace.Instance
	sums       []uint32
	firstTrace int
	run        *run
	// vanishAt says after how long some nodes vanish. Their instances count for nothing.
	vanishAt map[int]time.Duration
}

// newFleet has the same instances for every run of a scenario.
func (s scenario) newFleet(ctx context.Context, p *virtualPool, r *run) (_ *fleet, err error) {
	f := &fleet{scenario: s, pool: p, instances: trace.Fleet(s.seed, s.nodes), sums: make([]uint32, len(s.traces)), run: r}
	for i, schedule := range s.traces {
		if f.sums[i], err = schedule.Replay(ctx, sparing{newInstantDisk(p.image)}, 0); err != nil {
			return nil, err
		}
	}
	return f, nil
}

// floorOf returns when an instance would be ready if it never waited.
func (f *fleet) floorOf(node int) time.Duration {
	return f.instances[node].Delay + time.Duration(float64(f.traces[node%len(f.traces)].Floor())*f.instances[node].Slowness)
}

func (f *fleet) floor() (floor time.Duration) {
	for node := range f.nodes {
		if _, vanishes := f.vanishAt[node]; !vanishes {
			floor = max(floor, f.floorOf(node))
		}
	}
	return floor
}

const volumeID = "volume"

func (f *fleet) rollOut(ctx context.Context) error {
	if err := f.pool.cool(ctx); err != nil {
		return err
	}
	if err := f.boot(ctx); err != nil {
		return err
	}
	return f.tearDown(ctx)
}

func (f *fleet) boot(ctx context.Context) error {
	began, worked := time.Now(), f.pool.work()
	readyAt := make([]time.Duration, f.nodes)
	disks := make([]*watchedDisk, f.nodes)
	var boots errgroup.Group
	for node := range f.pool.agents {
		if f.timeline {
			disks[node] = &watchedDisk{began: began, firstRead: map[int64]time.Duration{}}
		}
		boots.Go(func() error {
			after, vanishes := f.vanishAt[node]
			if !vanishes {
				defer func() { readyAt[node] = time.Since(began) }()
				return f.bootInstance(ctx, node, disks[node])
			}
			ctx, cancel := context.WithCancel(ctx)
			time.AfterFunc(after, func() {
				f.pool.fabric.hosts[nodeName(node)].vanished.Store(true)
				cancel()
			})
			if err := f.bootInstance(ctx, node, disks[node]); ctx.Err() == nil {
				return err
			}
			return nil
		})
	}
	if err := boots.Wait(); err != nil {
		return err
	}
	f.run.Seconds, f.run.Busiest = slices.Max(readyAt).Seconds(), loadBetween(worked, f.pool.work())
	if f.timeline {
		f.run.Timeline = timelineOf(disks)
	}
	return nil
}

// bootInstance reads through watched, unless that is nil.
func (f *fleet) bootInstance(ctx context.Context, node int, watched *watchedDisk) error {
	a := f.pool.agents[node]
	time.Sleep(f.instances[node].Delay)
	if err := a.CreateVolume(ctx, pool.VolumeSpec{ID: volumeID, Image: f.pool.state.Images[0].Digest, Prefetch: f.prefetch}); err != nil {
		return err
	}
	volume, err := a.Volume(volumeID)
	if err != nil {
		return err
	}
	var disk trace.Disk = newChargedDisk(volume, f.pool.fabric.hosts[nodeName(node)].processor, f.run.Name == "learned")
	if watched != nil {
		watched.Disk, disk = disk, watched
	}
	which := (f.firstTrace + node) % len(f.traces)
	sum, err := f.traces[which].Replay(ctx, sparing{disk}, f.instances[node].Slowness)
	if err == nil && sum != f.sums[which] {
		err = fmt.Errorf("instance %d read wrong bytes", node)
	}
	return errors.Join(err, a.VolumeReady(volumeID))
}

// tearDown adds up what the agents counted, and deletes the volumes.
func (f *fleet) tearDown(ctx context.Context) error {
	var boots []pool.Boot
	var read, prefetched int64
	for node, a := range f.pool.agents {
		if _, vanished := f.vanishAt[node]; vanished {
			continue
		}
		boot := *a.Report().Volumes[0].Boot
		if boot.Warm > 0 {
			return errors.New("a node was not cold")
		}
		boots = append(boots, boot)
		read += boot.Hits + boot.OnDemand + boot.Local
		prefetched += boot.Prefetched
		f.run.Hits += boot.Hits
		f.run.slowest = max(f.run.slowest, boot.Duration)
		if err := a.DeleteVolume(ctx, volumeID); err != nil {
			return err
		}
	}
	f.run.Waste = float64(prefetched-f.run.Hits) / float64(max(1, read))
	f.run.EstimatedSpeedup = float64(pool.EstimateOnDemand(boots)) / float64(f.run.slowest)
	f.run.Sent = f.pool.fabric.chunks.Load()
	return nil
}
