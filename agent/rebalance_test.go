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

	"github.com/paceline-io/paceline/agent"
	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/agent/volume"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image"
)

// uncached makes every read go to a placed copy, on a slow disk.
func (p *testPool) uncached() {
	p.state.Settings.CacheBytes, p.state.Settings.MemoryCacheBytes = 0, 0
	p.state.Settings.DiskModel, p.state.Settings.PaceDisk = "sata-2011", true
	p.apply()
}

// keepReading reads random sectors until stop is called, which returns how many there were.
func (p *testPool) keepReading(v *volume.Volume, want []byte) (stop func() int) {
	var over atomic.Bool
	var done sync.WaitGroup
	reads := 0
	done.Go(func() {
		random, got := rand.New(rand.NewPCG(1, 2)), make([]byte, 512)
		for ; !over.Load(); reads++ {
			off := random.IntN(len(want)/512) * 512
			if err := v.ReadAt(p.Context(), got, int64(off)); err != nil || !bytes.Equal(got, want[off:][:512]) {
				p.Errorf("a read at %d failed or has wrong bytes: %v", off, err)
				return
			}
			time.Sleep(20 * time.Millisecond)
		}
	})
	return func() int {
		over.Store(true)
		done.Wait()
		return reads
	}
}

// awaitBalance waits until every running agent has fetched and dropped all that it should.
func (p *testPool) awaitBalance() {
	p.Helper()
	var report pool.Report
	for range 30 {
		p.settle()
		if !slices.ContainsFunc(p.agents, func(a *agent.Agent) bool {
			if a == nil {
				return false
			}
			report = a.Report()
			return report.EpochReached != p.state.Layout.Epoch || report.Rebalance != pool.Rebalance{}
		}) {
			return
		}
	}
	p.Fatalf("the pool does not come to rest: %+v", report)
}

func TestRandomHistoriesEndWithExactlyThePlacedCopies(t *testing.T) {
	for seed := range uint64(6) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			inPool(t, 3, func(p *testPool) {
				random, capacities := rand.New(rand.NewPCG(seed, 0)), []int64{1, 1, 1}
				p.copies = 1 + int(seed%2)
				p.resize(capacities...)
				data := content(1, 100)
				v := p.create(0, pool.VolumeSpec{ID: "v", Image: p.importImage(data)})
				p.uncached()
				stop := p.keepReading(v, data)
				for range 8 {
					switch node := 1 + random.IntN(len(capacities)-1); random.IntN(4) {
					case 0:
						capacities = append(capacities, 1+random.Int64N(8))
					case 1:
						capacities[node] = 0
					case 2:
						p.stop(node)
						time.Sleep(time.Second)
						p.start(node)
					default:
						capacities[node] = 1 + random.Int64N(8)
					}
					p.resize(capacities...)
					time.Sleep(time.Duration(random.Int64N(int64(2 * time.Second)))) // mostly before the move is over
				}
				p.awaitBalance()
				if stop() == 0 {
					p.Error("nothing was read")
				}
				if got, want := p.expectCopies(data), 81*len(p.state.Layout.Owners(0)); got != want {
					p.Errorf("81 chunks have %d copies, want %d", got, want)
				}
				for node, capacity := range capacities {
					if used := p.agents[node].Report().UsedBytes; capacity == 0 && used != 0 {
						p.Errorf("the drained node %d holds %d bytes", node, used)
					}
				}
			})
		})
	}
}

// forgetful is an agent that claims to have refilled, and cannot store a chunk.
type forgetful struct{ peer.Peer }

func (forgetful) PutChunk(context.Context, image.Digest, []byte) error {
	return errors.New("the disk is full")
}

func TestCopyStaysUntilItsOwnerHoldsASoundOne(t *testing.T) {
	inPool(t, 1, func(p *testPool) {
		data := content(1, 20)
		p.importImage(data)
		held := p.agents[0].Report().UsedBytes
		// The new owner hears of no image and reaches no peer, so it fetches nothing. Its files are damaged.
		p.state.Images = nil
		p.network.Listen(name(0), nil)
		p.resize(1, 0) // it must be forgetful before it owns anything
		p.network.Listen(name(1), forgetful{p.agents[1].Peer()})
		p.resize(0, 1)
		p.settle()
		eachChunk(data, func(_ int64, digest image.Digest, stored []byte) {
			p.ok(p.disks[1].MkdirAll("chunks/" + digest.Hex()[:2]))
			p.ok(disk.WriteFile(p.disks[1], chunkFile(digest), stored[1:]))
		})
		p.settle()
		p.settle()
		if report := p.agents[0].Report(); report.UsedBytes != held || report.Rebalance.Surplus == 0 || len(report.Troubles) == 0 {
			p.Fatalf("of %d bytes, the old owner reports %+v", held, report)
		}

		p.network.Listen(name(1), p.agents[1].Peer())
		p.awaitBalance()
		p.cutPower(1, 1)
		if copies := p.expectCopies(data); copies != 17 {
			p.Errorf("17 chunks have %d copies", copies)
		}
	})
}

func TestNothingIsDroppedWhileANodeHasAnOlderLayout(t *testing.T) {
	inPool(t, 3, func(p *testPool) {
		data := content(1, 100)
		p.resize(0, 1, 1)
		v := p.create(0, pool.VolumeSpec{ID: "v", Image: p.importImage(data)})
		p.uncached()
		stale := p.agents[0]
		p.agents[0] = nil
		p.resize(0, 0, 0, 1, 1)
		p.settle()
		p.settle()
		p.expectContent(v, data) // from the only nodes that it knows
		p.agents[0] = stale
		p.apply()
		p.awaitBalance()
		if copies := p.expectCopies(data); copies != 2*81 {
			p.Errorf("81 chunks have %d copies", copies)
		}
	})
}

// served wraps every running agent, and returns the count of chunks that they serve.
func (p *testPool) served() *atomic.Int64 {
	var n atomic.Int64
	for node, a := range p.agents {
		if a != nil {
			p.network.Listen(name(node), counting{a.Peer(), &n, &n})
		}
	}
	return &n
}

func TestReturningNodeGetsOnlyWhatItLacks(t *testing.T) {
	inPool(t, 2, func(p *testPool) {
		data := content(1, 100)
		p.importImage(data)
		p.stop(1)
		for _, chunk := range []int{0, 1, 2} {
			p.ok(p.disks[1].Remove(chunkFile(image.Sum(data[chunk*chunkSize:][:chunkSize]))))
		}
		served := p.served()
		p.settle()
		p.start(1)
		p.awaitBalance()
		if p.expectCopies(data); served.Load() != 3 {
			p.Errorf("a node that lacked 3 chunks was sent %d", served.Load())
		}
	})
}

func TestRebalancingKeepsToItsRateAndYieldsToGuests(t *testing.T) {
	const perSecond = 1 << 20
	moved := map[bool]int64{}
	data := content(1, 2500)
	for _, reading := range []bool{false, true} {
		inPool(t, 1, func(p *testPool) {
			digest := p.importImage(data)
			p.state.Settings.RebalanceBytesPerSecond = perSecond
			p.state.Settings.CacheBytes, p.state.Settings.MemoryCacheBytes = 0, 0
			p.resize(1, 1)
			if reading {
				defer p.keepReading(p.create(1, pool.VolumeSpec{ID: "v", Image: digest}), data)()
			}
			time.Sleep(time.Second) // past the burst
			before := p.agents[1].Report()
			time.Sleep(2 * time.Second)
			after := p.agents[1].Report()
			moved[reading] = after.UsedBytes - before.UsedBytes
			if after.Rebalance.Missing >= before.Rebalance.Missing || after.Rebalance.Missing == 0 {
				p.Errorf("progress went from %+v to %+v", before.Rebalance, after.Rebalance)
			}
		})
	}
	if moved[false] < perSecond*19/10 || moved[false] > perSecond*21/10 || moved[true] > moved[false]/5 {
		t.Errorf("in 2 s of virtual time, %d bytes moved, and %d beside a reader", moved[false], moved[true])
	}
}

func TestLossIsReportedUntilAnImportMendsIt(t *testing.T) {
	inPool(t, 3, func(p *testPool) {
		data := content(1, 20)
		digest := p.importImage(data)
		p.settle()
		for _, files := range p.disks {
			_ = files.Remove(chunkFile(image.Sum(data[:chunkSize]))) // two of them have it
		}
		losses := func() (all []pool.Loss) {
			p.settle()
			for _, a := range p.agents {
				all = append(all, a.Report().Losses...)
			}
			return all
		}
		if got, want := losses(), (pool.Loss{Image: digest, Chunks: 1}); !slices.Equal(got, []pool.Loss{want, want}) {
			p.Fatalf("the losses are %+v", got)
		}

		other := p.send(1, "image-0", content(2, 20))
		if imports := p.agents[1].Report().Imports; len(imports) != 1 || imports[0].Digest != other || len(losses()) != 2 {
			p.Errorf("after an import of other content, the agent reports %+v", imports)
		}
		p.send(1, "image-0", data)
		if got := losses(); len(got) > 0 || len(p.agents[1].Report().Imports) > 0 {
			p.Errorf("after an import of the same content, the losses are %+v", got)
		}
		p.expectImage(2, digest, data)
	})
}

func TestLossIsReportedOnceNoAbsentNodeCouldHaveTheChunk(t *testing.T) {
	inPool(t, 3, func(p *testPool) {
		data := content(1, 20)
		digest := p.importImage(data)
		var chunk image.Digest
		eachChunk(data, func(_ int64, digest image.Digest, _ []byte) {
			if slices.Contains(p.state.Layout.Owners(digest.Key()), name(2)) {
				chunk = digest
			}
		})
		p.resize(1, 1, 0)
		p.awaitBalance()
		for node := range 3 {
			p.stop(node)
		}
		for node := range 2 {
			p.ok(p.disks[node].Remove(chunkFile(chunk)))
			p.start(node)
		}
		losses := func() []pool.Loss {
			p.apply()
			time.Sleep(10 * time.Minute)
			return p.agents[0].Report().Losses
		}
		for _, address := range []string{name(2), ""} {
			p.state.Addresses = map[string]string{name(0): name(0), name(1): name(1), name(2): address}
			if got := losses(); len(got) > 0 {
				p.Fatalf("while the former owner is away, with address %q, the losses are %+v", address, got)
			}
		}
		p.state.Addresses = map[string]string{name(0): name(0), name(1): name(1)}
		if got := losses(); !slices.Equal(got, []pool.Loss{{Image: digest, Chunks: 1}}) {
			p.Errorf("once the former owner has left, the losses are %+v", got)
		}
	})
}
