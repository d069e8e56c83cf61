package moves_test

import (
	"context"
	"errors"
	"flag"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/testenv"
)

var (
	rounds = flag.Int("rounds", 30, "how many faults to try on each procedure; with 0, each fault at each step")
	seed   = flag.Uint64("seed", 1, "chooses the faults, their lengths and the guest's requests")
)

// A procedure runs on a volume that the guest has written on the source.
type procedure struct {
	claim, hasOperator bool
	// lastPass is a loss of power just after the copy that writes wait for. It costs a write only if the guest made and
	// flushed one at the right moment, so it is tried many times.
	lastPass fault
	run      func(*world, *guest)
}

// A pod ends, and the next one uses the claim on another node at once.
func TestClaimFollowsItsPod(t *testing.T) {
	procedure{claim: true, run: func(w *world, g *guest) {
		g.flush()
		w.fromKubelet(source, "detaching", func(p *process) error { return p.DetachVolume(p.life, volumeID) })
		w.fromKubelet(target, "attaching", func(p *process) error { return p.AttachVolume(p.life, volumeID, false) })
		g.moveTo(target)
		defer g.run()()
		w.awaitRest(target)
	}}.test(t)
}

// Both nodes have the claim while the guest goes from one to the other.
func TestClaimFollowsAMigration(t *testing.T) {
	procedure{claim: true, run: func(w *world, g *guest) {
		stop := g.run()
		w.fromKubelet(target, "attaching", func(p *process) error { return p.AttachVolume(p.life, volumeID, true) })
		stop()
		g.flush()
		g.moveTo(target)
		defer g.run()()
		time.Sleep(10 * time.Millisecond)
		w.fromKubelet(source, "detaching", func(p *process) error { return p.DetachVolume(p.life, volumeID) })
		w.awaitRest(target)
	}}.test(t)
}

// The guest stays where it is, so it begins at the home and ends by forwarding.
func TestVolumeIsMovedUnderItsGuest(t *testing.T) {
	procedure{hasOperator: true, lastPass: fault{"source hears of SealCopy", 1, target, losesPower}, run: func(w *world, g *guest) {
		defer g.run()()
		w.fromOperator(target, "MoveVolume", func(ctx context.Context, p *process) error { return p.MoveVolume(ctx, volumeID) })
		w.awaitRest(target)
	}}.test(t)
}

func TestSnapshotIsOfTheMomentOfItsCut(t *testing.T) {
	procedure{claim: true, hasOperator: true, run: func(w *world, g *guest) {
		stop := g.run()
		defer stop()
		from, _ := g.progress()
		w.fromOperator(source, "CutVolume", func(ctx context.Context, p *process) error {
			_, err := p.CutVolume(ctx, volumeID, "snapshot")
			return err
		})
		_, to := g.progress()
		lostPower := w.parties[source].powerCuts.Load() > 0
		var result atomic.Pointer[pool.Import]
		w.fromOperator(source, "CommitCut", func(ctx context.Context, p *process) error {
			_, err := p.CommitCut(ctx, volumeID, "snapshot")
			for _, i := range p.Report().Imports { // as the operator reads it
				if !i.Digest.IsZero() && (err == nil || errors.Is(err, pool.ErrNoCut)) {
					result.Store(&i)
					return nil
				}
			}
			return err
		})
		w.awaitRest(source)
		w.disarm()
		stop()

		clone := pool.VolumeSpec{ID: "clone", Image: result.Load().Digest}
		w.ok(w.agent(third).CreateVolume(w.ctx, clone))
		v, err := w.agent(third).Volume(clone.ID)
		w.ok(err)
		got := make([]byte, volumeSize)
		w.ok(v.ReadAt(w.ctx, got, 0))
		if lostPower { // before the cut, and the guest may have learnt only later what that took
			to = max(to, g.rebootedAt)
		}
		if !g.hadContent(stampsOf(got, 0), from, to) {
			w.Errorf("the snapshot is not what the volume held after any of the writes from %d to %d", from, to)
		}
	}}.test(t)
}

// test runs the procedure once to learn its steps, and then once for each of some faults at them.
func (p procedure) test(t *testing.T) {
	steps, _ := p.round(t, *seed, fault{})
	var faults []fault
	for _, step := range slices.Sorted(maps.Keys(steps)) {
		// Each replacement of a description is a step of its own. Other steps are the same each time.
		times := min(steps[step], 2)
		if strings.HasSuffix(step, "replaces volume.json") || strings.HasSuffix(step, "syncs "+volumeID) {
			times = steps[step]
		}
		for nth := range times {
			for _, m := range []mishap{killed, losesPower, frozen, cutOff} {
				faults = append(faults, fault{step, nth + 1, source, m}, fault{step, nth + 1, target, m})
				if p.hasOperator && m != losesPower {
					faults = append(faults, fault{step, nth + 1, operator, m})
				}
			}
		}
	}
	rand.New(rand.NewPCG(*seed, 0)).Shuffle(len(faults), func(i, j int) { faults[i], faults[j] = faults[j], faults[i] })
	if *rounds > 0 {
		faults = faults[:min(*rounds, len(faults))]
	}
	if p.lastPass != (fault{}) {
		faults = append(faults, slices.Repeat([]fault{p.lastPass}, 40)...)
	}

	tried, struck := 0, 0
	for i, f := range faults {
		if !t.Run(f.String(), func(t *testing.T) {
			tried++
			if _, did := p.round(t, *seed+uint64(i), f); did {
				struck++
			}
		}) {
			return
		}
	}
	// The guest's requests differ from round to round, so not every round takes every step.
	if t.Logf("%d kinds of step, %d rounds, %d faults struck", len(steps), tried, struck); struck < tried/2 {
		t.Error("most faults never struck")
	}
}

func (p procedure) round(t *testing.T, seed uint64, f fault) (steps map[string]int, struck bool) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		w, stop := newWorld(t, seed, f)
		defer stop()
		spec := pool.VolumeSpec{ID: volumeID, Image: w.importImage(), Size: volumeSize}
		if p.claim {
			spec.Claim, spec.Movable = "ns/claim", true
		}
		w.ok(w.agent(source).CreateVolume(w.ctx, spec))
		if p.claim {
			w.ok(w.agent(source).AttachVolume(w.ctx, volumeID, false))
		}
		g := newGuest(w)
		g.write(sectors/4, sectors/2, false)
		for range 20 {
			g.act()
		}

		w.arm()
		p.run(w, g)
		struck = w.disarm()
		w.event()
		stopGuest := g.run()
		time.Sleep(5 * time.Second) // in which the last of the messages that were held up arrive
		stopGuest()
		g.verify(0, sectors)

		// The home alone must have all that a flush covered.
		g.flush()
		home := source
		if d, _ := w.description(source); d.Home != "" {
			home = target
		}
		w.awaitRest(home)
		w.restartAfterPowerCut(home)
		if home == target {
			w.agent(source).kill()
		}
		g.moveTo(home)
		g.verify(0, sectors)
		steps = w.seen
	})
	return steps, struck
}

func (w *world) restartAfterPowerCut(node int) {
	w.agent(node).kill()
	_ = w.agent(node).Close() // its disk is gone
	w.parties[node].disk.Crash(uint64(w.intN(1 << 30)))
	w.start(node)
}
