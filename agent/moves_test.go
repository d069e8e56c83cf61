package agent_test

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/disk"
)

// withMovableClaim has a claim that was written on node 0, and is attached there.
func withMovableClaim(t *testing.T, test func(p *testPool, want []byte)) {
	inPool(t, 3, func(p *testPool) {
		want := content(1, 20)
		v := p.create(0, pool.VolumeSpec{ID: "v", Image: p.importImage(want), Claim: "ns/claim", Movable: true})
		p.ok(p.attach(0, false))
		p.fill(v, want, 1, 700, 3*chunkSize)
		p.ok(v.Flush(p.Context()))
		test(p, want)
	})
}

func (p *testPool) attach(node int, manyNodes bool) error {
	return p.agents[node].AttachVolume(p.Context(), "v", manyNodes)
}

func (p *testPool) detach(node int) { p.ok(p.agents[node].DetachVolume(p.Context(), "v")) }

func (p *testPool) expectRefusal(err, want error, text string) {
	p.Helper()
	if err == nil || want != nil && !errors.Is(err, want) || !strings.Contains(err.Error(), text) {
		p.Fatalf("got %v, want %v and %q", err, want, text)
	}
}

func (p *testPool) expectMoving(node int, home, text string) {
	p.Helper()
	if v := p.agents[node].Report().Volumes[0]; v.Home != home || !strings.Contains(v.Moving, text) || text == "" && v.Moving != "" {
		p.Fatalf("node %d reports %+v", node, v)
	}
}

func TestSecondNodeWaitsUntilTheFirstHasDetached(t *testing.T) {
	withMovableClaim(t, func(p *testPool, want []byte) {
		p.expectRefusal(p.attach(1, false), pool.ErrInUse, "a pod on node node-0")
		p.kill(0)
		p.start(0)
		p.expectRefusal(p.attach(1, false), pool.ErrInUse, "a pod on node node-0")
		p.detach(0)
		p.ok(p.attach(1, false))
		p.expectRefusal(p.attach(0, false), pool.ErrInUse, "a pod on node node-1")
		p.settle()
		p.expectMoving(1, "", "")
		p.expectLayers(0, "v", 0)
		p.expectRefusal(p.attach(2, false), pool.ErrInUse, "a pod on node node-1")

		time.Sleep(6 * time.Minute)
		for _, node := range []int{0, 2} {
			if left := p.agents[node].Report().Volumes; len(left) > 0 {
				p.Errorf("node %d still lists %+v", node, left)
			}
		}
		p.stop(0)
		p.expectContent(p.volume(1, "v"), want)
	})
}

func TestOnlyOneOfTwoNodesGetsAClaim(t *testing.T) {
	withMovableClaim(t, func(p *testPool, _ []byte) {
		p.detach(0)
		var errs [3]error
		var attaching sync.WaitGroup
		for node := range errs {
			attaching.Go(func() { errs[node] = p.attach(node, false) })
		}
		attaching.Wait()
		got := 0
		for _, err := range errs {
			if err == nil {
				got++
			}
		}
		if got != 1 {
			p.Errorf("three nodes at once get %v", errs)
		}
	})
}

func TestClaimWaitsForItsHomeAndIsNeverStartedAfresh(t *testing.T) {
	withMovableClaim(t, func(p *testPool, want []byte) {
		p.detach(0)
		p.stop(0)
		p.expectRefusal(p.attach(1, false), pool.ErrHomeAway, "these do not: node-0")
		kept := p.disks[0]
		p.disks[0] = disk.NewMemory()
		p.start(0)
		p.apply()
		for node := range 2 {
			p.expectRefusal(p.attach(node, false), pool.ErrHomeAway, "left or was wiped")
		}

		p.stop(0)
		p.disks[0] = kept
		p.start(0)
		p.ok(p.attach(1, false))
		p.expectContent(p.volume(1, "v"), want)
	})
}

func TestForwardedWriteWaitsForTheHomeUntilThatIsGone(t *testing.T) {
	withMovableClaim(t, func(p *testPool, want []byte) {
		p.ok(p.attach(1, true))
		p.settle()
		p.expectMoving(1, "node-0", "still in use on node node-0")
		v := p.volume(1, "v")
		p.cutPower(0, 1)
		time.AfterFunc(10*time.Minute, func() { p.start(0) })
		p.fill(v, want, 2, 300, 2*chunkSize)
		p.cutPower(0, 2)
		p.start(0)
		p.expectContent(p.volume(0, "v"), want)

		p.stop(0)
		delete(p.state.Addresses, name(0))
		p.state.Layout, _, _ = p.state.Layout.Next(map[string]int64{name(1): 1, name(2): 1}, 2)
		p.apply()
		p.expectRefusal(v.Flush(p.Context()), pool.ErrHomeAway, "node-0 has left the pool")
	})
}

func TestNodeThatWasGivenUpCanNoLongerWrite(t *testing.T) {
	withMovableClaim(t, func(p *testPool, want []byte) {
		p.detach(0)
		p.cut(0, "v", "keeps-it-at-home")
		p.ok(p.attach(2, false))
		zombie := p.volume(2, "v")
		p.fill(zombie, want, 2, 0, 512)
		p.network.Listen(name(2), nil) // it can still call, and hears of nothing
		p.expectRefusal(p.attach(1, false), pool.ErrInUse, "node-2 had it last, and does not answer")

		running := p.agents[2]
		p.agents[2] = nil
		defer func() { p.agents[2] = running }()
		p.resize(1, 1)
		p.ok(p.attach(1, false))
		p.expectRefusal(zombie.WriteAt(p.Context(), make([]byte, 512), 0), nil, "given to another node")
		p.state.Tombstones = pool.Tombstones{"keeps-it-at-home"}
		p.apply()
		p.settle()
		p.expectMoving(1, "", "")
		p.expectContent(p.volume(1, "v"), want)
	})
}

func TestClaimGrowsFromAnyNode(t *testing.T) {
	withMovableClaim(t, func(p *testPool, want []byte) {
		p.ok(p.attach(1, true))
		want = append(want, make([]byte, 5*chunkSize)...)
		p.ok(p.agents[1].ResizeVolume(p.Context(), "v", int64(len(want))))
		p.fill(p.volume(1, "v"), want, 2, len(want)-700, 700)
		p.ok(p.agents[0].ResizeVolume(p.Context(), "v", 512))
		p.expectContent(p.volume(0, "v"), want)
		_, err := p.agents[1].CutVolume(p.Context(), "v", "cut")
		p.expectRefusal(err, pool.ErrNotHome, "is on node node-0")
	})
}

func TestVolumeStaysWholeIfItCannotMove(t *testing.T) {
	for what, c := range map[string]struct {
		obstruct func(*testPool)
		want     string
	}{
		"no room": {func(p *testPool) { p.state.Limits = map[string]int64{name(1): 1}; p.apply() }, "has room for 0 B"},
		"commit":  {func(p *testPool) { p.cut(0, "v", "cut") }, "a commit of it is under way"},
	} {
		t.Run(what, func(t *testing.T) {
			withMovableClaim(t, func(p *testPool, want []byte) {
				c.obstruct(p)
				p.detach(0)
				p.expectRefusal(p.agents[1].MoveVolume(p.Context(), "v"), nil, c.want)
				p.ok(p.attach(1, false))
				p.fill(p.volume(1, "v"), want, 2, 0, 512)
				var saves atomic.Int64
				p.watch(0, func(file string) error {
					if strings.HasSuffix(file, "volume.json.tmp") && saves.Add(1) > 100 {
						return errors.New("the attempts do not pause")
					}
					return nil
				})
				if p.settle(); saves.Load() > 100 {
					p.Error("the attempts do not pause")
				}
				p.expectMoving(1, "node-0", c.want)
				p.expectContent(p.volume(1, "v"), want)
			})
		})
	}
}

func TestOtherVolumesAreNotServedToPeers(t *testing.T) {
	inPool(t, 2, func(p *testPool) {
		p.create(0, pool.VolumeSpec{ID: "v", Size: chunkSize, Claim: "ns/claim"})
		p.expectRefusal(p.attach(0, false), nil, "not movable")
		p.expectRefusal(p.attach(1, false), pool.ErrHomeAway, "no node of the pool has it")
	})
}

func TestForwarderDoesNotFollowAnotherVolumeOfItsName(t *testing.T) {
	withMovableClaim(t, func(p *testPool, _ []byte) {
		p.ok(p.attach(1, true))
		spec := p.agents[0].Report().Volumes[0].Spec
		p.ok(p.agents[0].DeleteVolume(p.Context(), "v"))
		p.create(0, spec)
		p.expectRefusal(p.volume(1, "v").ReadAt(p.Context(), make([]byte, 512), 0), pool.ErrHomeAway, "no longer has it")
	})
}

// The guest writes far faster than the new home's disk, so only slowing it lets the copy end.
func TestMoveOvertakesAGuestThatNeverPauses(t *testing.T) {
	inPool(t, 2, func(p *testPool) {
		p.state.Settings.AllVolumesMove = true
		p.apply()
		want := make([]byte, 16<<20)
		v := p.create(0, pool.VolumeSpec{ID: "v", Size: int64(len(want))})
		p.fill(v, want, 1, 0, len(want))
		slow := p.state
		slow.Settings.DiskModel, slow.Settings.PaceDisk = "sata-2011", true
		p.ok(p.agents[1].Apply(p.Context(), slow))

		ctx, moved := context.WithCancelCause(p.Context())
		go func() { moved(p.agents[1].MoveVolume(ctx, "v")) }()
		for i := 0; ctx.Err() == nil; i++ {
			if i == 3000 {
				p.Fatal("the move does not end")
			}
			p.fill(v, want, byte(i), i%64<<18, 1<<18)
			time.Sleep(time.Millisecond)
		}
		if err := context.Cause(ctx); !errors.Is(err, context.Canceled) {
			p.Fatal(err)
		}
		p.expectContent(p.volume(1, "v"), want)
	})
}
