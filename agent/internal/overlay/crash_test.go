package overlay

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/nvcache"
)

// The test works in a window that spans the end of one inner node and the whole of a short last one.
const (
	windowSectors = 320
	windowStart   = fanout*leafBytes - 256*sector
	volumeSize    = windowStart + windowSectors*sector
)

type sectorWrite struct {
	sector int64
	stamp  stamp
}

// plainVolume is the model: a known state, and the sectors written since, in order. After a crash each sector must hold
// its last promised value or a later one. That rules out lost, stale and invented data at once.
type plainVolume struct {
	dir     string
	overlay *Overlay // nil while not attached

	known             []stamp
	history           []sectorWrite
	promised, flushed int
	// journaled says that a kill has left direct writes uncommitted. They become durable when the volume is attached,
	// and a store that never attaches it cannot make them so by closing.
	journaled bool
	// migrating says that it is of format version 1, or has been since before the last migration that finished.
	migrating bool
}

func (v *plainVolume) reset(known []stamp) {
	v.known, v.history, v.promised, v.flushed = known, nil, 0, 0
}

// match returns whether stamps, from sector first on, are allowed.
func (v *plainVolume) match(first int64, stamps []stamp) bool {
	state := slices.Clone(v.known)
	for i, w := range v.history {
		if at := w.sector - first; i < v.promised || at >= 0 && at < int64(len(stamps)) && stamps[at] == w.stamp {
			state[w.sector] = w.stamp
		}
	}
	return slices.Equal(state[first:][:len(stamps)], stamps)
}

// tally counts what the simulations have reached.
type tally struct{ direct, powerCuts, cutsInMigration int64 }

type simulation struct {
	t       *rapid.T
	random  *rand.Rand
	memory  *disk.Memory
	process *process
	store   *Store
	volumes []*plainVolume
	stamp   stamp
	tally   *tally
	// background is a migration or a scrub.
	background sync.WaitGroup
}

// ok reports whether an operation worked. Only a dead process may fail.
func (s *simulation) ok(err error) bool {
	if err != nil && !s.process.dead() {
		s.t.Fatalf("%v", err)
	}
	return err == nil
}

func (s *simulation) settings() (int64, nvcache.Cleaning) {
	high := []int{0, 50, 90, 100}[s.random.IntN(4)]
	return []int64{64 << 10, 64 << 10, 100 << 10}[s.random.IntN(3)], nvcache.Cleaning{
		Order:       []nvcache.Order{nvcache.LRU, nvcache.STF, nvcache.LST}[s.random.IntN(3)],
		Policy:      []nvcache.Policy{nvcache.WriteBehind, nvcache.Single, nvcache.Dual, nvcache.Idle}[s.random.IntN(4)],
		HighPercent: high, LowPercent: s.random.IntN(high + 1),
	}
}

// directPolicy is scaled down to the window, and now and then sends everything to the cache.
func (s *simulation) directPolicy() directPolicy {
	commit := []int64{8, 64, windowSectors}[s.random.IntN(3)] * sector
	return directPolicy{length: []int64{1, 1, 4, 2 * windowSectors}[s.random.IntN(4)] * sector, commit: commit, backlog: 2 * commit}
}

// start opens the store, and leaves some volumes unattached as if they were damaged.
func (s *simulation) start(steps int64) bool {
	s.process = &process{FS: s.memory}
	s.process.steps.Store(steps)
	config := smallConfig(s.process)
	config.Bytes, config.Cleaning = s.settings()
	var err error
	if s.store, err = Open(config); !s.ok(err) {
		return false
	}
	s.store.direct = s.directPolicy()
	for _, v := range s.volumes {
		if s.random.IntN(4) > 0 {
			s.attach(v)
		}
	}
	return s.random.IntN(4) == 0 || s.ok(s.store.Recovered())
}

func (s *simulation) attach(v *plainVolume) {
	o, err := s.store.Attach(v.dir)
	if !s.ok(err) {
		return
	}
	stamps, err := readStamps(o, windowStart, windowSectors)
	if !s.ok(err) {
		return
	}
	if !v.match(0, stamps) {
		s.t.Fatalf("%s recovered to %v\nfrom %v\nand %v, of which %d were promised", v.dir, stamps, v.known, v.history, v.promised)
	}
	if s.ok(o.Scrub(s.t.Context(), unpaced)) && len(o.Damage()) > 0 {
		s.t.Fatalf("%s is said to be damaged at %v", v.dir, o.Damage())
	}
	v.overlay = o
	v.reset(stamps) // what recovery has shown once must stay
}

// stop ends the process, cleanly if it is alive, and may cut the power.
func (s *simulation) stop() {
	s.background.Wait()
	migrating := slices.ContainsFunc(s.volumes, func(v *plainVolume) bool { return v.migrating })
	clean := s.store != nil && s.ok(s.store.Close()) && !s.process.dead()
	if s.store != nil {
		s.tally.direct += s.store.directStats.Writes
	}
	cut := s.random.IntN(3) > 0
	if cut {
		s.memory.Crash(s.random.Uint64())
		if s.tally.powerCuts++; migrating {
			s.tally.cutsInMigration++
		}
	}
	for _, v := range s.volumes {
		if o := v.overlay; o != nil {
			v.overlay, v.journaled = nil, !clean && !o.files.direct.isCommitted(o.files.direct.last())
		}
		if clean && !v.journaled {
			v.flushed = v.promised
		}
		if cut {
			v.promised = v.flushed
		}
	}
}

func (s *simulation) recreate(v *plainVolume) {
	s.process.steps.Add(1 << 20)
	defer s.process.steps.Add(-1 << 20)
	s.background.Wait()
	check(s.t, s.store.Discard(v.dir))
	known := repeat(baseStamp, windowSectors)
	if v.migrating = s.random.IntN(2) == 0; v.migrating {
		for range s.random.IntN(12) {
			first := s.random.IntN(windowSectors)
			s.stamp++
			copy(known[first:], repeat([]stamp{0, s.stamp, s.stamp}[s.random.IntN(3)], s.random.IntN(40)))
		}
		v.overlay = createVersion1(s.t, s.store, v.dir, volumeSize, windowStart, known)
	} else {
		v.overlay = createOverlay(s.t, s.store, v.dir, volumeSize)
	}
	v.reset(known)
}

// maintain migrates a volume or scrubs it, beside the next operations. A migration ends after some steps.
func (s *simulation) maintain(v *plainVolume) {
	s.background.Wait()
	o, process, steps := v.overlay, s.process, s.random.IntN(30)
	s.background.Go(func() {
		interrupted := errors.New("interrupted")
		err := o.Migrate(context.Background(), func(context.Context, int) error {
			if steps--; steps < 0 {
				return interrupted
			}
			return nil
		})
		if err == nil {
			v.migrating, err = false, o.Scrub(context.Background(), unpaced)
		}
		if !process.dead() && (err != nil && !errors.Is(err, interrupted) || len(o.Damage()) > 0) {
			s.t.Errorf("%s gives %v, and is said to be damaged at %v", v.dir, err, o.Damage())
		}
	})
}

func (s *simulation) operate(ctx context.Context, v *plainVolume) {
	first := s.random.Int64N(windowSectors)
	if s.random.IntN(3) == 0 {
		first %= 16 // a hot spot
	}
	n := 1 + s.random.Int64N(min([]int64{2, 8, 16, 32, windowSectors}[s.random.IntN(5)], windowSectors-first))
	off := windowStart + first*sector
	change := func(to stamp, do func() error) {
		for i := range n {
			v.history = append(v.history, sectorWrite{first + i, to})
		}
		if s.ok(do()) {
			v.promised = len(v.history)
		}
	}
	switch roll := s.random.IntN(100); {
	case roll < 50:
		s.stamp++
		change(s.stamp, func() error { return v.overlay.Write(ctx, s.stamp.fill(make([]byte, n*sector), off), off) })
	case roll < 52: // all before it, which drops whole nodes
		first, n = 0, first+n
		change(0, func() error { return v.overlay.Zero(ctx, 0, windowStart+n*sector) })
	case roll < 58:
		change(0, func() error { return v.overlay.Zero(ctx, off, n*sector) })
	case roll < 68:
		if s.ok(v.overlay.Flush(ctx)) {
			v.flushed = v.promised
		}
	case roll < 80:
		s.read(v, first, n)
	case roll < 83:
		s.maintain(v)
	case roll < 96:
		synctest.Wait()
	case roll < 98:
		time.Sleep(commitDelay)
	default:
		s.ok(s.store.Configure(s.settings()))
	}
}

func (s *simulation) read(v *plainVolume, first, n int64) {
	off := windowStart + first*sector
	stamps, err := readStamps(v.overlay, off, n)
	if !s.ok(err) {
		return
	}
	if !v.match(first, stamps) {
		s.t.Fatalf("%s reads %v from sector %d\nafter %v\nand %v", v.dir, stamps, first, v.known, v.history)
	}
	length, written, err := v.overlay.Extent(off, n*sector)
	if s.ok(err) && (length <= 0 || slices.ContainsFunc(stamps[:length/sector], func(s stamp) bool { return (s != baseStamp) != written })) {
		s.t.Fatalf("Extent gave %d, %t for %v", length, written, stamps)
	}
}

func (s *simulation) run() {
	s.start(math.MaxInt32)
	defer func() { // lets the goroutines end after a failure too
		if s.background.Wait(); s.store != nil {
			_ = s.store.Close()
		}
	}()
	s.volumes = []*plainVolume{{dir: "a"}, {dir: "b"}}
	for _, v := range s.volumes {
		s.recreate(v)
	}
	for range 10 {
		if synctest.Wait(); !s.process.dead() && s.random.IntN(2) == 0 {
			s.recreate(s.volumes[s.random.IntN(2)])
		}
		// A short life leaves most of a new volume unwritten, and so open to direct writes in the next.
		for n := s.random.IntN([]int{15, 120}[s.random.IntN(2)]); n > 0 && !s.process.dead(); n-- {
			if v := s.volumes[s.random.IntN(2)]; v.overlay != nil {
				s.operate(s.t.Context(), v)
			} else if s.random.IntN(40) == 0 {
				s.attach(v)
			}
		}
		if s.random.IntN(2) == 0 {
			synctest.Wait()
		}
		if s.random.IntN(2) == 0 {
			s.process.steps.Store(-1)
		}
		// The smaller budgets of steps end during recovery, and most of the larger during destaging.
		for s.stop(); !s.start(s.random.Int64N([]int64{60, 300, 1500}[s.random.IntN(3)])); {
			s.stop()
		}
	}
	s.stop()
	s.start(math.MaxInt32)
	for _, v := range s.volumes {
		if v.overlay == nil {
			s.attach(v)
		}
	}
}

// TestCrashes checks random operations, restarts, kills and power cuts against the model. Each check is at least ten
// restarts; -rapid.checks sets their number.
func TestCrashes(t *testing.T) {
	testenv.SerializeTimers(t)
	var reached tally
	rapid.Check(t, func(t *rapid.T) {
		seed := rapid.Uint64().Draw(t, "seed")
		rapid.SyncTest(t, func(t *rapid.T) {
			s := &simulation{t: t, random: rand.New(rand.NewPCG(seed, 0)), memory: disk.NewMemory(), tally: &reached}
			s.run()
		})
	})
	if t.Logf("reached %+v", reached); reached.direct == 0 || reached.cutsInMigration == 0 {
		t.Error("no write skipped the cache, or no power cut met a migration")
	}
}

// TestPowerCutAfterAKill kills the restoring of parked writes at every step. The next process sees what the dead one
// never synced, and must not take it for durable.
func TestPowerCutAfterAKill(t *testing.T) {
	for steps, finished := int64(0), false; !finished; steps++ {
		for seed := range uint64(6) {
			memory := disk.NewMemory()
			config := smallConfig(memory)
			s := openStore(t, config)
			write(t, createOverlay(t, s, "v", 1<<20), 1, 0, 3)
			check(t, s.Close())
			s = openStore(t, config)
			check(t, s.Recovered(), s.Close())

			doomed := &process{FS: memory}
			doomed.steps.Store(math.MaxInt32)
			s = openStore(t, smallConfig(doomed))
			doomed.steps.Store(steps)
			_, err := s.Attach("v")
			finished = err == nil

			s, o := reopenAfter(t, s, config)
			write(t, o, 2, 0, 1)
			check(t, s.Configure(128<<10, nvcache.DefaultCleaning())) // empties the log
			memory.Crash(seed)
			_, o = reopenAfter(t, s, config)
			wantStamps(t, o, 0, 2, 1, 1, baseStamp)
		}
	}
}

// reopenAfter replaces a store that has died.
func reopenAfter(t *testing.T, dead *Store, c Config) (*Store, *Overlay) {
	t.Helper()
	_ = dead.Close()
	s := openStore(t, c)
	o, err := s.Attach("v")
	check(t, err)
	return s, o
}
