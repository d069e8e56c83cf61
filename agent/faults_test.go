package agent_test

import (
	"context"
	"log/slog"
	"path"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/paceline-io/paceline/agent"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/disk"
)

// watched is a disk that asks before it creates or removes a file.
type watched struct {
	disk.FS
	before func(name string) error
}

func (w watched) BootID() string { return disk.BootID(w.FS) }

func (w watched) Create(name string) (disk.File, error) {
	if err := w.before(name); err != nil {
		return nil, err
	}
	return w.FS.Create(name)
}

func (w watched) Remove(name string) error {
	if err := w.before(name); err != nil {
		return err
	}
	return w.FS.Remove(name)
}

// watch restarts a node on a watched disk.
func (p *testPool) watch(node int, before func(name string) error) {
	p.stop(node)
	p.supplies[node] = &powered{FS: watched{p.disks[node], before}}
	a, err := agent.Open(agent.Config{Node: name(node), Data: p.supplies[node], Network: &p.network, Log: slog.New(slog.DiscardHandler)})
	p.ok(err)
	p.agents[node] = a
	p.network.Listen(name(node), a.Peer())
}

func (p *testPool) giveUp(imageID string) {
	p.state.Tombstones = pool.Tombstones{imageID}
	p.apply()
}

// inTime returns a context that outlasts every timeout of an agent's.
func (p *testPool) inTime() context.Context {
	ctx, cancel := context.WithTimeout(p.Context(), 20*time.Minute)
	p.Cleanup(cancel)
	return ctx
}

func TestMergeThatCannotFitLeavesTheRoomToGuests(t *testing.T) {
	inPool(t, 1, func(p *testPool) {
		p.state.Limits = map[string]int64{name(0): roomSize}
		p.apply()
		const mib = 1 << 20
		want := make([]byte, 64*mib)
		v := p.create(0, pool.VolumeSpec{ID: "v", Size: int64(len(want))})
		write := func(from, to int) {
			for i := from; i < to; i++ {
				p.fill(v, want, byte(1+i), i*mib, mib)
			}
		}
		write(48, 64)
		p.cut(0, "v", "cut")
		write(0, 18)
		p.giveUp("cut")
		p.settle()
		p.expectLayers(0, "v", 2)
		write(18, 20)

		// What the guest trims makes room for the merge, although it lies in the lower layer.
		p.ok(v.Zero(p.Context(), 48*mib, 16*mib))
		clear(want[48*mib:])
		time.Sleep(3 * time.Minute)
		p.expectLayers(0, "v", 1)
		p.expectContent(v, want)
	})
}

// A resize that is slow to save keeps the merge from its last pass, which so has a write to copy.
func TestMergeFlushesItsLastPassBeforeItDropsTheLayer(t *testing.T) {
	for seed := range uint64(8) {
		inPool(t, 1, func(p *testPool) {
			var slow, armed atomic.Bool
			p.state.Settings.DiskModel, p.state.Settings.PaceDisk = "sata-2011", true
			p.state.Settings.WriteCache.Bytes = 32 << 20
			p.apply()
			p.watch(0, func(file string) error {
				if path.Base(file) == "volume.json.tmp" && slow.CompareAndSwap(true, false) {
					time.Sleep(time.Minute)
				} else if path.Base(file) == "overlay.map" && armed.Load() {
					p.supplies[0].off.Store(true)
				}
				return nil
			})
			want := make([]byte, 8<<20)
			v := p.create(0, pool.VolumeSpec{ID: "v", Size: 4 << 20})
			p.cut(0, "v", "cut")
			p.fill(v, want, 1, 0, 2<<20)
			for p.giveUp("cut"); p.hasCut(0); {
				time.Sleep(time.Millisecond)
			}
			time.Sleep(time.Millisecond) // by when the merge has begun
			slow.Store(true)
			armed.Store(true)
			time.AfterFunc(30*time.Second, func() {
				p.fill(v, want, 2, 3<<20, 16<<10)
				p.ok(v.Flush(p.Context()))
			})
			p.ok(p.agents[0].ResizeVolume(p.Context(), "v", int64(len(want))))
			p.expectLayers(0, "v", 2)
			p.settle()
			p.cutPower(0, seed)
			p.start(0)
			p.expectLayers(0, "v", 1)
			p.expectContent(p.volume(0, "v"), want)
		})
	}
}

func (p *testPool) hasCut(node int) bool {
	text, err := disk.ReadFile(p.disks[node], "volumes/v/volume.json")
	p.ok(err)
	return strings.Contains(string(text), "imageID")
}

func TestCutThatFailsOverALostWriteLeavesNoLayer(t *testing.T) {
	inPool(t, 1, func(p *testPool) {
		want := make([]byte, 2<<20)
		p.fill(p.create(0, pool.VolumeSpec{ID: "v", Size: int64(len(want))}), want, 1, 0, len(want))
		p.kill(0)
		data, err := p.disks[0].Open("volumes/v/overlay.data")
		p.ok(err)
		p.ok(data.PunchHole(0, 4096))
		p.start(0)
		v := p.volume(0, "v")
		for range 10 { // as the operator repeats it
			_, err = p.agents[0].CutVolume(p.Context(), "v", "cut")
			p.expectRefusal(err, nil, "lost before a flush")
			time.Sleep(time.Second)
		}
		p.fill(v, want, 2, 0, len(want))
		p.ok(v.Flush(p.Context()))
		p.expectLayers(0, "v", 1)
	})
}

// fillable returns a switch with which a node's disk has no room for a new description.
func (p *testPool) fillable(node int) *atomic.Bool {
	var full atomic.Bool
	p.watch(node, func(file string) error {
		if full.Load() && strings.HasSuffix(file, ".tmp") {
			return syscall.ENOSPC
		}
		return nil
	})
	return &full
}

func TestNodeWithAFullDiskGoesOnForwarding(t *testing.T) {
	withMovableClaim(t, func(p *testPool, want []byte) {
		full := p.fillable(1)
		p.ok(p.attach(1, true))
		full.Store(true)
		p.detach(0)
		p.settle() // in which each attempt to move takes a new epoch
		p.stop(0)
		p.start(0)
		v := p.volume(1, "v")
		p.ok(v.Zero(p.inTime(), 0, 512))
		clear(want[:512])

		full.Store(false)
		p.settle()
		p.expectMoving(1, "", "")
		p.expectContent(v, want)
	})
}

func TestNodeWithAFullDiskLetsGoOfAClaim(t *testing.T) {
	withMovableClaim(t, func(p *testPool, _ []byte) {
		full := p.fillable(1)
		p.ok(p.attach(1, true))
		full.Store(true)
		p.detach(1)
		p.ok(p.attach(0, false))
	})
}

// A process that waits for a volume cannot be killed, so its pod would never end.
func TestForwardedIOFailsIfTheHomeCannotOpenTheVolume(t *testing.T) {
	withMovableClaim(t, func(p *testPool, want []byte) {
		p.ok(p.attach(1, true))
		p.stop(0)
		p.ok(p.disks[0].Rename("volumes/v/overlay.map", "aside"))
		p.start(0)
		v := p.volume(1, "v")
		p.expectRefusal(v.Flush(p.inTime()), pool.ErrHomeAway, "cannot be opened")
		p.expectRefusal(p.attach(2, true), pool.ErrHomeAway, "cannot be opened")

		p.stop(0)
		p.ok(p.disks[0].Rename("aside", "volumes/v/overlay.map"))
		p.start(0)
		p.expectContent(v, want)
	})
}
