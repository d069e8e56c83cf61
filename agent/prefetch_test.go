package agent_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/prefetch"
)

const (
	imageChunks = 500
	bootChunks  = 100
)

// fleet boots instances of one image on slow disks.
type fleet struct {
	*testPool
	data  []byte
	reads []int // the chunks of a boot, none of them zeros and no two of them neighbours
}

func inFleet(t *testing.T, nodes int, test func(*fleet)) {
	inPool(t, nodes, func(p *testPool) {
		f := &fleet{testPool: p, data: content(1, imageChunks)}
		for _, n := range rand.New(rand.NewPCG(1, 1)).Perm(bootChunks) {
			f.reads = append(f.reads, 5*n)
		}
		p.importImage(f.data)
		p.state.Settings.DiskModel, p.state.Settings.PaceDisk = "sata-2011", true
		p.reset(pool.Reset{Caches: 1})
		test(f)
	})
}

// rollOut boots an instance on each of the nodes, a stagger apart, and adds up their figures.
func (f *fleet) rollOut(settings pool.Prefetch, stagger time.Duration, nodes ...int) (sum pool.Boot) {
	f.Helper()
	var instances sync.WaitGroup
	errs := make([]error, len(nodes))
	for i, node := range nodes {
		instances.Go(func() {
			time.Sleep(time.Duration(i) * stagger)
			errs[i] = f.boot(node, pool.VolumeSpec{ID: fmt.Sprint("v", i), Image: f.state.Images[len(f.state.Images)-1].Digest, Namespace: "ns", Rollout: "r", Prefetch: settings})
		})
	}
	instances.Wait()
	f.ok(errors.Join(errs...))

	for _, node := range slices.Compact(slices.Sorted(slices.Values(nodes))) {
		for _, v := range f.agents[node].Report().Volumes {
			b := v.Boot
			if read := b.Hits + b.OnDemand + b.Local; read != int64(len(f.reads)) {
				f.Errorf("an instance read %d chunks, and its figures count %d", len(f.reads), read)
			}
			sum = pool.Boot{
				Unaided: sum.Unaided + b.Unaided, Duration: sum.Duration + b.Duration, Avoided: sum.Avoided + b.Avoided, Prefetched: sum.Prefetched + b.Prefetched,
				Hits: sum.Hits + b.Hits, OnDemand: sum.OnDemand + b.OnDemand, Local: sum.Local + b.Local, Warm: sum.Warm + b.Warm,
			}
			f.ok(f.agents[node].DeleteVolume(f.Context(), v.Spec.ID))
		}
	}
	return sum
}

func (f *fleet) boot(node int, spec pool.VolumeSpec) error {
	a := f.agents[node]
	if err := a.CreateVolume(f.Context(), spec); err != nil {
		return err
	}
	v, err := a.Volume(spec.ID)
	if err != nil {
		return err
	}
	got := make([]byte, 512)
	for _, chunk := range f.reads {
		time.Sleep(20 * time.Millisecond)
		for off := chunk * chunkSize; off < chunk*chunkSize+1024; off += len(got) {
			if err := v.ReadAt(f.Context(), got, int64(off)); err != nil || !bytes.Equal(got, f.data[off:][:len(got)]) {
				return errors.Join(err, fmt.Errorf("reading chunk %d", chunk))
			}
		}
	}
	return a.VolumeReady(spec.ID)
}

func (f *fleet) profiles() (profiles []pool.Profile) {
	for _, a := range f.agents {
		if a != nil {
			profiles = append(profiles, a.Report().Profiles...)
		}
	}
	return profiles
}

func (f *fleet) expectProfile(instances, chunks int64) {
	f.Helper()
	want := pool.Profile{Image: f.state.Images[0].Digest, Namespace: "ns", Name: "default", Instances: instances, Chunks: chunks}
	if got := f.profiles(); !slices.Equal(got, []pool.Profile{want, want}) {
		f.Errorf("the profiles are %+v, want two copies of %+v", got, want)
	}
}

// Hints alone make the counts exact.
var on, off = pool.Prefetch{Enabled: true, Profile: "default", ThresholdPercent: 10}, pool.Prefetch{}

func TestLearnedRolloutWaitsLess(t *testing.T) {
	inFleet(t, 4, func(f *fleet) {
		onDemand := f.rollOut(off, 0, 0, 1, 2, 3)
		if onDemand.Prefetched+onDemand.Hits+onDemand.Warm != 0 || onDemand.OnDemand == 0 || len(f.profiles()) != 0 {
			f.Errorf("with prefetch off: %+v, profiles %v", onDemand, f.profiles())
		}
		f.reset(pool.Reset{Caches: 1})
		f.rollOut(on, 0, 0, 1, 2, 3)
		f.expectProfile(4, bootChunks)

		f.reset(pool.Reset{Caches: 1})
		for node := range f.agents {
			f.stop(node)
			f.start(node)
		}
		f.settle()
		learned := f.rollOut(on, 0, 0, 1, 2, 3)
		f.expectProfile(8, bootChunks)
		if learned.Hits < 4*bootChunks*9/10 || learned.Prefetched != learned.Hits || learned.Warm != 0 {
			f.Errorf("learned: %+v", learned)
		}
		if learned.Duration >= onDemand.Duration || learned.Avoided == 0 {
			f.Errorf("on demand: %+v, learned: %+v", onDemand, learned)
		}
		if ratio := float64(learned.Unaided) / float64(onDemand.Duration); ratio < 0.85 || ratio > 1.15 {
			f.Errorf("on demand the boots took %v, and are estimated at %v", onDemand.Duration, learned.Unaided)
		}
	})
}

func TestSlowInstanceLearnsFromAFastOne(t *testing.T) {
	inFleet(t, 4, func(f *fleet) {
		if first := f.rollOut(on, time.Second, 0, 1); first.Hits < bootChunks*8/10 {
			f.Errorf("on a first rollout: %+v", first)
		}
	})
}

// mute is a peer that counts reads and sends hints with nothing else.
type mute struct {
	peer.Peer
	reads *atomic.Int64
}

func (m mute) Record(ctx context.Context, request peer.RecordRequest) (prefetch.Update, error) {
	_, err := m.Peer.Record(ctx, request)
	return prefetch.Update{}, err
}

func (m mute) GetChunk(ctx context.Context, request peer.ChunkRequest) (peer.ChunkReply, error) {
	m.reads.Add(1)
	return m.Peer.GetChunk(ctx, request)
}

func (f *fleet) muteAll() *atomic.Int64 {
	var reads atomic.Int64
	for node, a := range f.agents {
		f.network.Listen(name(node), mute{a.Peer(), &reads})
	}
	return &reads
}

func TestHintsRideOnRemoteReads(t *testing.T) {
	inFleet(t, 4, func(f *fleet) {
		f.rollOut(on, 0, 0)
		f.reset(pool.Reset{Caches: 1})
		f.muteAll()
		for node, a := range f.agents {
			if len(a.Report().Profiles) == 0 {
				if learned := f.rollOut(on, 0, node); learned.Hits < bootChunks*8/10 {
					f.Errorf("node %d: %+v", node, learned)
				}
			}
		}
	})
}

func TestInstancesOfANodeShareOneFetch(t *testing.T) {
	inFleet(t, 4, func(f *fleet) {
		reads := f.muteAll()
		sum := f.rollOut(off, time.Millisecond, 0, 0, 0)
		const pages = 2
		if got := reads.Load(); got < sum.OnDemand || got > sum.OnDemand+pages || sum.OnDemand > bootChunks || sum.Warm != 0 {
			f.Errorf("%d remote reads for %+v", got, sum)
		}
	})
}

func TestVolumesMadeTogetherDoNotWarmEachOther(t *testing.T) {
	inFleet(t, 3, func(f *fleet) {
		f.rollOut(on, 0, 0)
		f.reset(pool.Reset{Caches: 1})
		// Each volume is begun while those before it prefetch and wait for their files.
		if sum := f.rollOut(on, 10*time.Millisecond, slices.Repeat([]int{0}, 12)...); sum.Warm != 0 {
			f.Errorf("from cold: %+v", sum)
		}
	})
}

func TestWarmChunksEarnNoCredit(t *testing.T) {
	inFleet(t, 3, func(f *fleet) {
		f.rollOut(on, 0, 0)
		f.settle()
		fetched := f.agents[0].Report().FetchedBytes
		if warm := f.rollOut(on, 0, 0); warm.Warm != bootChunks || warm.Avoided != 0 || warm.Prefetched != 0 {
			f.Errorf("warm: %+v", warm)
		}
		if more := f.agents[0].Report().FetchedBytes - fetched; fetched == 0 || more != 0 {
			f.Errorf("the first boot fetched %d bytes, and the second %d", fetched, more)
		}
		f.stop(0)
		f.start(0)
		// With chunks this small, only the manifest's pages are too long for the cache's slots.
		if sum := f.rollOut(on, 0, 0); sum.Warm != bootChunks {
			f.Errorf("the node cache did not outlive the agent: %+v", sum)
		}
	})
}

func TestProfileCountsOnlyWhatWasRead(t *testing.T) {
	inFleet(t, 3, func(f *fleet) {
		half := on
		half.ThresholdPercent = 50
		f.rollOut(half, 0, 0)
		f.reads = f.reads[:bootChunks/2]
		for _, wasteful := range []bool{true, false} { // the rest has all of the weight, and then a third
			f.reset(pool.Reset{Caches: 1})
			if b := f.rollOut(half, 0, 0); (b.Prefetched > b.Hits) != wasteful {
				f.Errorf("want waste %v: %+v", wasteful, b)
			}
		}
	})
}

func TestProfileFollowsPlacementUntilItIsReset(t *testing.T) {
	inFleet(t, 2, func(f *fleet) {
		f.rollOut(on, 0, 0)
		f.resize(0, 0, 1, 1, 1)
		f.settle()
		f.expectProfile(1, bootChunks)
		if len(f.agents[0].Report().Profiles) != 0 {
			f.Error("a drained node keeps its profile")
		}

		away := 2 + slices.IndexFunc([]int{2, 3, 4}, func(node int) bool { return len(f.agents[node].Report().Profiles) > 0 })
		f.stop(away)
		f.reset(pool.Reset{Profiles: 1})
		f.start(away)
		f.settle() // it offers its old copy before it hears of the reset
		f.reset(pool.Reset{Caches: 1})
		if b := f.rollOut(on, 0, 2); b.Hits != 0 {
			f.Errorf("after a reset: %+v", b)
		}
		f.expectProfile(1, bootChunks)
	})
}

func TestProfilesOfANamespaceAreBoundedAndItsOwn(t *testing.T) {
	inFleet(t, 1, func(f *fleet) {
		f.reads = f.reads[:1]
		for i := range 70 {
			f.rollOut(pool.Prefetch{Enabled: true, Profile: fmt.Sprintf("%02d", i)}, 0, 0)
		}
		f.state.Images = append(f.state.Images, pool.Image{ID: "twin", Namespace: "other", Digest: f.state.Images[0].Digest, Reset: pool.Reset{Profiles: 1}})
		f.reset(pool.Reset{})
		if profiles := f.profiles(); len(profiles) != 64 || profiles[0].Name != "06" {
			f.Errorf("the node keeps %d profiles: %v", len(profiles), profiles)
		}
	})
}

func TestReadAheadHelpsTheInstanceInFront(t *testing.T) {
	inFleet(t, 8, func(f *fleet) {
		f.reads = nil
		for chunk := range bootChunks {
			if chunk%5 != 4 {
				f.reads = append(f.reads, chunk)
			}
		}
		if b := f.rollOut(pool.DefaultPrefetch(), 0, 0); b.Hits < int64(len(f.reads))*8/10 {
			f.Errorf("alone on a first rollout: %+v", b)
		}
	})
}

func TestNewVersionInheritsTheProfile(t *testing.T) {
	inFleet(t, 3, func(f *fleet) {
		f.rollOut(on, 0, 0)
		f.reset(pool.Reset{Caches: 1})

		// The second half moves up by five chunks, and ten chunks of the boot change.
		const moved = imageChunks / 2
		f.data = slices.Insert(f.data, moved*chunkSize, content(2, 5)[:5*chunkSize]...)
		for i, chunk := range f.reads {
			if chunk >= moved {
				f.reads[i] += 5
			}
			if i%10 == 9 {
				f.data[f.reads[i]*chunkSize]++
			}
		}
		f.importImage(f.data)
		if b := f.rollOut(on, 0, 1); b.Hits < 85 || b.Prefetched > 90 {
			f.Errorf("the first boot of the new version: %+v", b)
		}

		f.state.Images[1].Reset = pool.Reset{Caches: 1, Profiles: 1}
		f.reset(pool.Reset{})
		if b := f.rollOut(on, 0, 1); b.Prefetched != 0 {
			f.Errorf("after a reset: %+v", b)
		}
		f.data = content(3, imageChunks+5)
		f.importImage(f.data)
		if b := f.rollOut(on, 0, 1); b.Prefetched != 0 {
			f.Errorf("the first boot of an unrelated image: %+v", b)
		}
	})
}
