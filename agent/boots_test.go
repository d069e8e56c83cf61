package agent_test

import (
	"sync"
	"testing"
	"time"

	"github.com/paceline-io/paceline/agent/volume"
	"github.com/paceline-io/paceline/internal/pool"
)

// scriptedGuest is an instance on node 0 whose pod and reads a test scripts.
type scriptedGuest struct {
	*testPool
	volume *volume.Volume
	calls  sync.WaitGroup
}

func (p *testPool) newGuest(spec pool.VolumeSpec) *scriptedGuest {
	spec.ID, spec.Namespace, spec.Instance = "v", "ns", "pod"
	return &scriptedGuest{testPool: p, volume: p.create(0, spec)}
}

// tell gives the agent an event, as the link does.
func (g *scriptedGuest) tell(event pool.InstanceEvent) {
	g.calls.Go(func() {
		if err := g.agents[0].AwaitBoot(g.Context(), "v", "pod", event); err != nil {
			g.Error(err)
		}
	})
	time.Sleep(time.Millisecond)
}

// read waits, and then reads from each of the chunks.
func (g *scriptedGuest) read(after time.Duration, chunks ...int) {
	time.Sleep(after)
	for _, chunk := range chunks {
		g.ok(g.volume.ReadAt(g.Context(), make([]byte, 512), int64(chunk*chunkSize)))
	}
}

// finish waits for the end of the boot, deletes the volume and returns its figures.
func (g *scriptedGuest) finish() *pool.Boot {
	g.calls.Wait()
	boot := g.agents[0].Report().Volumes[0].Boot
	g.ok(g.agents[0].DeleteVolume(g.Context(), "v"))
	return boot
}

func TestEndsOfBoots(t *testing.T) {
	const second, last = time.Second, imageChunks - 5
	for _, c := range []struct {
		name   string
		script func(*scriptedGuest)
		// A duration of 0 stands for a boot that is not timed.
		end      pool.BootEnd
		duration time.Duration
	}{
		{"a pod that reads and is then Ready", func(g *scriptedGuest) {
			g.read(2*second, 0, 20)
			time.Sleep(second)
			g.tell(pool.PodReady)
			g.read(second, 100)
		}, pool.EndReady, 3 * second},
		{"a pod that is Ready first", func(g *scriptedGuest) {
			g.tell(pool.PodReady)
			g.read(20*second, 0, 100)
			g.tell(pool.PodReady)
			g.read(3*second, 105)
			g.read(45*second, 110)
		}, pool.EndQuiet, 3 * second},
		{"a probe of the header before Ready, and of both ends after it", func(g *scriptedGuest) {
			g.read(second, 0)
			g.tell(pool.PodReady)
			g.read(second, 10, last)
			g.read(90*second, 100)
			g.read(2*second, 105)
		}, pool.EndQuiet, 2 * second},
		{"a boot loader's menu of 30 s", func(g *scriptedGuest) {
			g.tell(pool.GuestStarting)
			g.read(second, 0, 100)
			g.read(31*second, 105)
			g.read(5*second, 110)
			g.read(20*second, 100, 105) // nothing new
		}, pool.EndQuiet, 36 * second},
		{"a guest agent", func(g *scriptedGuest) {
			g.tell(pool.GuestStarting)
			g.read(10*second, 0, 100)
			time.Sleep(7 * second)
			g.tell(pool.GuestAgentConnected)
			g.read(second, 105)
		}, pool.EndGuestAgent, 7 * second},
		{"a VM that is heard of long after its quiet", func(g *scriptedGuest) {
			g.read(10*second, 100)
			g.read(4*second, 105)
			g.read(time.Minute, 110)
			g.tell(pool.GuestAgentConnected)
		}, pool.EndQuiet, 4 * second},
		{"a guest that begins late has the whole limit", func(g *scriptedGuest) {
			g.tell(pool.GuestStarting)
			g.read(4*time.Minute, 100)
			for i := range 20 {
				g.read(21*second, 105+5*i)
			}
		}, pool.EndTimeLimit, 14 * 21 * second},
		{"a pod that reads and is Ready after the limit", func(g *scriptedGuest) {
			g.read(10*time.Minute, 100)
			g.tell(pool.PodReady)
		}, pool.EndReady, 10 * time.Minute},
		{"a VM that starts after the limit", func(g *scriptedGuest) {
			time.Sleep(10 * time.Minute)
			g.tell(pool.GuestStarting)
			g.read(second, 100)
			g.read(6*second, 105)
		}, pool.EndQuiet, 6 * second},
		{"a pod that never reads", func(g *scriptedGuest) {
			time.Sleep(2 * second)
			g.tell(pool.PodReady)
		}, pool.EndReady, 2 * second},
		{"a VM that never reads", func(g *scriptedGuest) {
			g.tell(pool.GuestStarting)
			g.read(second, 0)
		}, "", 0},
		{"a disk that the guest did not touch", func(g *scriptedGuest) { g.tell(pool.GuestAgentConnected) }, "", 0},
		{"a VM that has migrated", func(g *scriptedGuest) {
			g.tell(pool.GuestMigrated)
			g.read(second, 100)
			g.tell(pool.GuestAgentConnected)
		}, "", 0},
		{"an event of an earlier pod", func(g *scriptedGuest) {
			g.read(second, 100)
			g.ok(g.agents[0].AwaitBoot(g.Context(), "v", "earlier", pool.PodReady))
		}, "", 0},
	} {
		t.Run(c.name, func(t *testing.T) {
			inPool(t, 2, func(p *testPool) {
				g := p.newGuest(pool.VolumeSpec{Image: p.importImage(content(1, imageChunks))})
				c.script(g)
				switch boot := g.finish(); {
				case (boot == nil) != (c.duration == 0):
					p.Errorf("the boot is %+v", boot)
				case boot != nil && (boot.End != c.end || boot.Duration.Round(second) != c.duration):
					p.Errorf("the boot took %v and ended by %q, want %v and %q", boot.Duration, boot.End, c.duration, c.end)
				}
			})
		})
	}
}

func TestGuestsThatAreReadyFirstFeedAndUseTheProfile(t *testing.T) {
	inFleet(t, 4, func(f *fleet) {
		boot := func(caches int64) pool.Boot {
			f.reset(pool.Reset{Caches: caches})
			g := f.newGuest(pool.VolumeSpec{Image: f.state.Images[0].Digest, Prefetch: pool.DefaultPrefetch()})
			g.read(0, 0)
			g.tell(pool.PodReady)
			time.Sleep(8 * time.Second)
			for _, chunk := range f.reads {
				g.read(20*time.Millisecond, chunk)
			}
			return *g.finish()
		}
		first, second := boot(2), boot(3)
		if first.OnDemand == 0 || second.OnDemand > 1 || second.Hits == 0 || second.End != pool.EndQuiet || second.Duration >= first.Duration {
			f.Errorf("the boots were %+v and %+v", first, second)
		}
	})
}

func TestVolumeDeletedUnderAGuestHasNoBoot(t *testing.T) {
	inPool(t, 2, func(p *testPool) {
		g := p.newGuest(pool.VolumeSpec{Image: p.importImage(content(1, imageChunks))})
		g.tell(pool.GuestStarting)
		g.read(time.Second, 100)
		deleted := time.Now()
		p.ok(p.agents[0].DeleteVolume(p.Context(), "v"))
		g.calls.Wait()
		if waited, boots := time.Since(deleted), p.agents[0].Report().Boots; waited > time.Second || boots != (pool.BootTotals{}) {
			p.Errorf("the call returned after %v, and the boots are %+v", waited, boots)
		}
	})
}
