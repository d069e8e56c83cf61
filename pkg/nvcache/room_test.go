package nvcache

import (
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/pkg/disk"
)

// fillDisk gives b the sectors that churn writes, and then has a write until the cache refuses it.
func (n *node) fillDisk(write func() error) {
	n.t.Helper()
	check(n.t, n.b.write(0, 64), n.cache.Configure(settings(2*n.settings.Bytes, 100, 100, trackSize)), n.cache.Configure(n.settings))
	for _, g := range n.guests {
		g.setFull(true, g.wedged)
	}
	n.untilRefused(write)
}

func (n *node) untilRefused(write func() error) {
	n.t.Helper()
	for i := 0; ; i++ {
		if err := write(); errors.Is(err, syscall.ENOSPC) {
			break
		} else if err != nil || i > 100*guestSectors {
			n.t.Fatalf("write %d to the full disk gave %v", i, err)
		}
	}
	check(n.t, n.a.flush())
}

func TestStuckVolumeHoldsUpNoOther(t *testing.T) {
	for name, sectors := range map[string]int{"short writes": 1, "pages": 8, "long writes": 16} {
		t.Run(name, func(t *testing.T) {
			testenv.InVirtualTime(t, func(t *testing.T) {
				n := smallNode(t)
				at := -sectors
				next := func() error { at += sectors; return n.a.write(at, sectors) }
				n.fillDisk(next)
				for _, then := range []func(){func() {}, func() { time.Sleep(2 * retryDelay) }, n.restart} {
					then()
					n.b.churn()
					n.untilRefused(next)
					n.b.churn()
					n.a.wantLost()
					n.b.wantLost()
				}
				n.a.setFull(false, false)
				time.Sleep(2 * retryDelay)
				n.a.churn()
				n.a.wantLost()
			})
		})
	}
}

func TestVolumeThatCannotBeParkedHoldsUpNoOther(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		n := smallNode(t)
		check(t, n.a.write(0, 128))
		n.stop()
		cache, err := Open(Config{FS: fullFS{n.memory}, StoreID: "store", Settings: n.settings})
		check(t, err)
		n.b.volume, err = cache.Attach(n.b.id, n.b)
		check(t, err)
		n.b.churn()
		check(t, cache.Close())
		n.start(n.guests...)
		n.a.wantLost()
	})
}

// TestRelocationSurvivesCrashes ends the process at any step, while a stuck volume's writes and zeroes go round the ring.
func TestRelocationSurvivesCrashes(t *testing.T) {
	eachSeed(t, func(t *testing.T, random *rand.Rand) {
		n := newNode(t, settings(MinBytes, pick(random, 50, 100), 25, pick[int64](random, trackSize, 64<<10)))
		n.a.setFull(true, random.IntN(2) == 0)
		n.fillDisk(func() error {
			if first := random.IntN(400); random.IntN(8) > 0 {
				return n.a.write(first, 1+random.IntN(16))
			}
			return n.a.zero(random.IntN(400), 1+random.IntN(40))
		})
		for range 3 {
			n.process.Load().steps.Store(random.Int64N(1500))
			var err error
			for err == nil {
				err = n.b.write(random.IntN(8)*8, 8)
			}
			if !errors.Is(err, errKilled) {
				t.Fatal(err)
			}
			if n.kill(); random.IntN(2) == 0 {
				n.cutPower(random.Uint64())
			}
			n.start(n.guests...)
			n.a.wantLost()
			check(t, n.a.flush(), n.b.flush())
		}
		n.a.setFull(false, false)
		time.Sleep(2 * retryDelay)
		n.b.churn()
		n.restart()
		n.a.wantLost()
	})
}

// fullFS has no space for a new file.
type fullFS struct{ disk.FS }

func (fullFS) Create(string) (disk.File, error) { return nil, syscall.ENOSPC }

func TestReadsAndFlushesDuringRelocation(t *testing.T) {
	n := smallNode(t)
	at := -8
	n.fillDisk(func() error { at += 8; return n.a.write(at, 8) })
	var done atomic.Bool
	var writer sync.WaitGroup
	writer.Go(func() {
		defer done.Store(true)
		for i := range 200 {
			if err := n.b.write(i%8*8, 8); err != nil {
				t.Error(err)
				return
			}
		}
	})
	defer writer.Wait()
	for !done.Load() {
		n.a.wantLost()
		check(t, n.a.flush())
	}
}

// The pieces of the zeroed range are too many to be relocated at once.
func TestStuckVolumesSplitZeroHoldsUpNoOther(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		n := smallNode(t)
		n.a.setFull(true, true)
		check(t, n.a.zero(0, 400))
		for i := range 40 {
			check(t, n.a.write(i*10, 1))
		}
		n.a.setFull(true, false)
		n.b.churn()
		n.a.wantLost()
	})
}

func TestZeroesAreNotRelocatedTwiceAfterAKill(t *testing.T) {
	for steps := int64(0); steps < 60; steps += 3 {
		testenv.InVirtualTime(t, func(t *testing.T) {
			n := smallNode(t)
			n.a.setFull(true, true)
			for i := range 30 {
				check(t, n.a.zero(2*i, 1))
			}
			for n.cache.log.used()+recordOverhead+8*sector <= n.cache.log.usable() {
				check(t, n.b.write(0, 8))
			}
			n.process.Load().steps.Store(steps)
			_ = n.b.write(0, 8) // which relocates, and may die of it
			n.restart()
			n.b.churn()
		})
	}
}

// brokenBacking fails all writes, and not for lack of space.
type brokenBacking struct{ *guest }

func (brokenBacking) Write([]byte, int64) error { return syscall.EROFS }

// The unreadable data comes first, and hides that the backing is broken until it has been given up.
func TestBrokenVolumeWithUnreadableDataFailsNoOther(t *testing.T) {
	inSmallNode(t, func(t *testing.T, n *node) {
		check(t, n.a.write(0, 16), n.a.write(16, MinBytes/sector-16)) // which fills the cache
		n.kill()
		n.drive.spoil(logName, ringPage(1))
		n.start(n.b, n.c)
		_, err := n.cache.Attach(n.a.id, brokenBacking{n.a})
		check(t, err)
		check(t, n.c.write(0, 16)) // more than the page frees
		n.restart()
		n.a.wantLost(sectorRange(7, 14)...)
	})
}
