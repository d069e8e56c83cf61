package nvcache

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/paceline-io/paceline/internal/testenv"
)

func ringPage(i int64) int64 { return ringStart + i*blockSize }

// sectorRange lists the sectors from first to last.
func sectorRange(first, last int) (sectors []int) {
	for i := first; i <= last; i++ {
		sectors = append(sectors, i)
	}
	return sectors
}

func inSmallNode(t *testing.T, test func(t *testing.T, n *node)) {
	testenv.InVirtualTime(t, func(t *testing.T) { test(t, smallNode(t)) })
}

func (n *node) wantWhole() {
	n.t.Helper()
	for _, g := range n.guests {
		g.wantLost()
		check(n.t, g.flush())
	}
}

// wantRefusal requires that a start fails, and leaves the log as it is.
func (n *node) wantRefusal() {
	n.t.Helper()
	before := n.contents(logName)
	if _, err := n.open(); !errors.Is(err, syscall.EIO) {
		n.t.Fatalf("Open gave %v", err)
	}
	if !bytes.Equal(n.contents(logName), before) {
		n.t.Fatal("Open has changed the log")
	}
}

func (n *node) resize() error {
	n.settings.Bytes *= 2
	return n.cache.Configure(n.settings)
}

func TestUnreadablePageWithoutDataCostsNothing(t *testing.T) {
	for name, page := range map[string]filePage{
		"label": {logName, 0}, "checkpoint": {logName, blockSize}, "both second copies": {logName, 2 * blockSize},
		"trailer and head": {logName, ringPage(2)}, "next to the head": {logName, ringPage(3)},
		"unused space": {logName, ringPage(20)}, "receipts": {receiptsName, 0},
	} {
		t.Run(name, func(t *testing.T) {
			atEachMoment(t, func(t *testing.T, n *node, strike func(func())) {
				check(t, n.a.write(0, 8), n.a.flush(), n.b.write(0, 5)) // the last trailer starts page 2
				strike(func() { n.drive.spoil(page.name, page.off) })
				for _, then := range []func(){func() {}, n.restart, n.c.churn, n.restart} {
					then()
					check(t, n.c.write(100, 1), n.cache.Err())
					n.wantWhole()
				}
			})
		})
	}
}

func TestUnreadablePagesAreWrittenAnew(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		n := newNode(t, settings(4*MinBytes, 20, 10, trackSize))
		n.stop()
		n.drive.spoil(logName, 0, blockSize, ringPage(20))
		n.drive.spoil(receiptsName, blockSize)
		n.start(n.guests...)
		n.c.churn()
		if left := n.drive.badPages(); left > 0 {
			t.Errorf("%d pages are still bad", left)
		}
	})
}

func TestUnreadableDataIsKeptUntilItsSpaceIsNeeded(t *testing.T) {
	atEachMoment(t, func(t *testing.T, n *node, strike func(func())) {
		check(t, n.a.write(0, 16), n.b.write(0, 8))
		strike(func() { n.drive.spoil(logName, ringPage(1)) })
		eager := settings(MinBytes, 0, 0, trackSize)
		for _, then := range []func(){func() {}, n.restart, func() { moments["stopped"](n, func() {}) }} {
			then()
			check(t, n.cache.Configure(eager), n.b.write(8, 8), n.b.flush())
			time.Sleep(time.Minute)
			n.a.wantLost(sectorRange(7, 14)...)
			n.b.wantLost()
			if err := n.a.flush(); !errors.Is(err, syscall.EIO) {
				t.Fatalf("a flush over an unreadable write gave %v", err)
			}
		}
		n.drive.recover()
		n.wantWhole()
		n.c.churn()
		n.wantWhole()
	})
}

func TestUnreadableDataIsGivenUpForRoom(t *testing.T) {
	for name, press := range map[string]func(*node){
		"another volume writes": func(n *node) { n.c.churn() },
		"the cache is resized":  func(n *node) { check(n.t, n.resize()) },
		"it must be parked":     func(n *node) { n.kill(); n.start(n.b, n.c); n.c.churn(); n.restart() },
		"it must be relocated":  func(n *node) { n.a.setFull(true, true); n.c.churn() },
	} {
		t.Run(name, func(t *testing.T) {
			atEachMoment(t, func(t *testing.T, n *node, strike func(func())) {
				check(t, n.a.write(0, 16), n.b.write(0, 8))
				strike(func() { n.drive.spoil(logName, ringPage(1)) })
				press(n)
				n.a.wantLost(sectorRange(7, 14)...)
				n.a.wantFlushToFail()
				n.b.wantLost()
				n.a.setFull(false, false)
				check(t, n.a.write(7, 8))
				n.restart()
				n.c.churn()
				n.wantWhole()
			})
		})
	}
}

func TestUnreadableFlushedDataFailsOnlyReads(t *testing.T) {
	atEachMoment(t, func(t *testing.T, n *node, strike func(func())) {
		check(t, n.a.write(0, 16), n.a.flush(), n.a.write(16, 8))
		strike(func() { n.drive.spoil(logName, ringPage(1)) })
		for _, then := range []func(){func() {}, n.c.churn} {
			then()
			n.a.wantLost(sectorRange(7, 14)...)
			check(t, n.a.flush())
		}
	})
}

func TestUnreadableCleanCopyFallsBackToTheBacking(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		n := newNode(t, settings(MinBytes, 0, 0, trackSize))
		check(t, n.a.write(0, 16))
		synctest.Wait()
		n.drive.spoil(logName, ringPage(1))
		n.wantWhole()
	})
}

// Replay has no checksums of such data's sectors, and must take them from the record's header later.
func TestDataThatBecomesReadableIsVerified(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		n := newNode(t, settings(2<<20, 100, 100, trackSize))
		check(t, n.a.write(0, 512))
		moments["killed"](n, func() { n.drive.spoil(logName, ringPage(1)) })
		n.a.wantLost(sectorRange(0, 15)...)
		n.flip(logName, firstData+9*sector)
		n.drive.recover()
		n.a.wantLost(sectorRange(8, 15)...)
	})
}

// hideRecords fills the ring's first page with a write of a, a zero of c, and a write of b. That leaves the head there too.
func (n *node) hideRecords() {
	n.c.data[0] = 1
	n.c.setFull(true, true) // so that its zero is in the log alone
	check(n.t, n.a.write(0, 1), n.c.zero(0, 1), n.b.write(4, 1), n.a.flush(), n.b.flush())
}

func TestPageThatHidesWholeRecords(t *testing.T) {
	for name, before := range map[string]func(*node){
		"killed":                (*node).kill,
		"stopped":               (*node).stop,
		"stopped and rebooted":  func(n *node) { n.stop(); n.cutPower(1) },
		"written by an old run": func(n *node) { n.restart(); n.restart(); check(n.t, n.c.write(8, 8)); n.kill() },
	} {
		for _, passes := range []bool{false, true} {
			t.Run(fmt.Sprint(name, ", passes ", passes), func(t *testing.T) {
				inSmallNode(t, func(t *testing.T, n *node) {
					n.hideRecords()
					before(n)
					n.drive.spoil(logName, ringPage(0))
					for i := range uint64(3) {
						n.start(n.guests...)
						n.a.wantLost(0)
						n.b.wantLost(4)
						n.c.wantLost()
						check(t, n.c.write(16, 8), n.c.flush())
						n.cutPower(i)
					}
					n.c.setFull(false, false)
					n.start(n.guests...)
					if passes {
						n.drive.recover()
						n.wantWhole()
						n.restart()
						n.wantWhole()
						return
					}
					n.c.churn()
					n.a.wantLost(0)
					n.b.wantLost(4)
				})
			})
		}
	}
}

func TestStartFailsRatherThanGuess(t *testing.T) {
	noReceipts := func(n *node) { check(n.t, n.memory.Remove(receiptsName)) }
	blankReceipts := func(n *node) { n.overwrite(receiptsName, 0, make([]byte, blockSize)) }
	for name, c := range map[string]struct {
		before func(*node)
		pages  []int64
	}{
		"a power cut took the receipts": {func(n *node) { n.cutPower(1); blankReceipts(n) }, []int64{ringStart}},
		"the receipts were deleted":     {func(n *node) { n.kill(); noReceipts(n) }, []int64{ringStart}},
		"deleted after a stop":          {func(n *node) { n.stop(); noReceipts(n) }, []int64{ringStart}},
		"the receipts are unreadable":   {func(n *node) { n.kill(); n.drive.spoil(receiptsName, 0) }, []int64{ringStart}},
		"the first receipt is damaged":  {func(n *node) { n.kill(); n.flip(receiptsName, 0) }, []int64{ringStart}},
		"only a later record tells":     {func(n *node) { check(n.t, n.c.write(8, 8)); n.kill(); blankReceipts(n) }, []int64{ringStart}},
		"both labels":                   {(*node).kill, []int64{0, labelCopy}},
		"both checkpoints":              {(*node).kill, []int64{blockSize, 2 * blockSize}},
		"a damaged checkpoint's copy":   {func(n *node) { n.kill(); n.flip(logName, 2*blockSize) }, []int64{blockSize}},
	} {
		t.Run(name, func(t *testing.T) {
			inSmallNode(t, func(_ *testing.T, n *node) {
				n.hideRecords()
				c.before(n)
				n.drive.spoil(logName, c.pages...)
				n.wantRefusal()
				n.wantRefusal()
				n.drive.recover()
				n.start(n.guests...)
				n.wantWhole()
			})
		})
	}
}

// A receipt can outlive its record, and must not stand for the next one at its position.
func TestStaleReceiptIsNotBelieved(t *testing.T) {
	for name, loseRecord := range map[string]func(*node){
		"stranded": func(n *node) {
			n.keepReceipts(func() { n.cutPower(1) })
			n.overwrite(logName, ringStart, make([]byte, blockSize))
		},
		"another log's": func(n *node) { n.restart(); n.kill(); check(n.t, n.memory.Remove(logName)) },
	} {
		t.Run(name, func(t *testing.T) {
			inSmallNode(t, func(t *testing.T, n *node) {
				check(t, n.a.volume.Write(t.Context(), stamped(9999), 0))
				loseRecord(n)
				n.start(n.guests...)
				n.keepReceipts(func() { check(t, n.b.write(0, 1)); n.stop() })
				n.drive.spoil(logName, ringStart)
				n.wantRefusal()
			})
		})
	}
}

// keepReceipts undoes what do does to the receipts.
func (n *node) keepReceipts(do func()) {
	before := n.contents(receiptsName)
	do()
	n.overwrite(receiptsName, 0, before)
}

func TestLogLeavesAnUnreadableHeadAtOnce(t *testing.T) {
	inSmallNode(t, func(t *testing.T, n *node) {
		check(t, n.a.write(0, 7))
		moments["stopped"](n, func() { n.drive.spoil(logName, ringPage(1)) })
		n.cutPower(1)
		check(t, n.memory.Remove(receiptsName))
		n.start(n.guests...)
		n.wantWhole()
	})
}

func TestGapOutranksARecordThatWasNeverAcknowledged(t *testing.T) {
	inSmallNode(t, func(t *testing.T, n *node) {
		check(t, n.a.write(0, 7))
		n.process.Load().steps.Store(3) // the record, and not its receipt
		check(t, n.b.volume.Write(t.Context(), stamped(9999), 0))
		moments["killed"](n, func() { n.drive.spoil(logName, ringPage(1)) })
		check(t, n.c.write(0, 8), n.c.flush())
		moments["stopped"](n, n.drive.recover)
		n.wantWhole()
	})
}

func TestStrandedGapHidesNoRecord(t *testing.T) {
	inSmallNode(t, func(t *testing.T, n *node) {
		check(t, n.a.zero(0, 1))
		n.drive.spoil(logName, ringStart)
		check(t, n.a.zero(0, 1), n.a.flush())
		gap := n.contents(logName)[ringPage(1):][:sector]
		n.cutPower(1)
		n.drive.recover()
		n.overwrite(logName, ringStart, make([]byte, 2*blockSize)) // as if nothing but the gap had been synced
		n.overwrite(logName, ringPage(1), gap)
		n.start(n.guests...)
		check(t, n.a.zero(0, 1), n.b.write(0, 1))
		moments["stopped"](n, func() {})
		n.wantWhole()
	})
}

func TestUnreadableParkedFile(t *testing.T) {
	// The file has two labels, a write of 20 sectors and the end.
	for page, lost := range [][]int{sectorRange(0, 4), sectorRange(5, 12), sectorRange(13, 19), nil} {
		inSmallNode(t, func(t *testing.T, n *node) {
			check(t, n.a.write(0, 20))
			n.kill()
			n.start(n.b, n.c)
			n.drive.spoil(parkedName(n.a.id), int64(page)*blockSize)
			n.restart()
			n.a.wantLost(lost...)
		})
	}
}

func TestParkedFileIsKeptWhileInDoubt(t *testing.T) {
	for name, fault := range map[string]func(*node){
		"hidden record": func(n *node) { n.drive.spoil(parkedName(n.a.id), 0) },
		"outage": func(n *node) {
			n.drive.setOutage(func(p filePage) bool { return p.name == logName || p.off == blockSize })
		},
	} {
		t.Run(name, func(t *testing.T) {
			inSmallNode(t, func(t *testing.T, n *node) {
				check(t, n.a.write(0, 1), n.a.write(8, 20))
				n.kill()
				n.start(n.b, n.c)
				fault(n)
				if _, err := n.cache.Attach(n.a.id, n.a); !errors.Is(err, syscall.EIO) {
					t.Fatalf("Attach gave %v", err)
				}
				n.drive.recover()
				n.restart()
				n.wantWhole()
			})
		})
	}
}

func TestUnreadableVersion1Data(t *testing.T) {
	n := &node{t: t, memory: version1(t), settings: settings(MinBytes, 100, 100, trackSize)}
	first := bytes.Index(n.contents(logName), bytes.Repeat([]byte{1}, blockSize)) // the data at offset 0
	n.drive.spoil(logName, int64(first)+blockSize)
	cache, err := n.open()
	check(t, err)
	defer cache.Close()
	r := &rig{t: t}
	r.volume, err = cache.Attach(ID{1}, r)
	check(t, err)
	r.want(3, 32<<10, 4096)
	if err := r.volume.Read(make([]byte, sector), 0, nil); !errors.Is(err, syscall.EIO) {
		t.Errorf("the read gave %v", err)
	}
	n.drive.recover()
	r.want(1, 0, 4096)
}

// outages are faults that must cost nothing once they have passed.
var outages = map[string]func(*rand.Rand) func(filePage) bool{
	"all":  func(*rand.Rand) func(filePage) bool { return func(filePage) bool { return true } },
	"ring": func(*rand.Rand) func(filePage) bool { return func(p filePage) bool { return p.off >= ringStart } },
	"all but some cached pages": func(*rand.Rand) func(filePage) bool {
		return func(p filePage) bool { return p.off < ringStart || p.off/blockSize%2 == 0 }
	},
	"some reads": func(random *rand.Rand) func(filePage) bool {
		return func(filePage) bool { return random.IntN(10) == 0 }
	},
	"one page for a second": func(*rand.Rand) func(filePage) bool {
		end := time.Now().Add(time.Second)
		return func(p filePage) bool { return p.off == ringPage(1) && time.Now().Before(end) }
	},
}

// TestOutageLosesNothing has an outage begin at any read, while the cache is starting or under pressure to destage.
func TestOutageLosesNothing(t *testing.T) {
	eachSeed(t, func(t *testing.T, random *rand.Rand) {
		d := &damageRound{node: newNode(t, randomSettings(random)), random: random}
		d.work(random.IntN(60))
		name := pick(random, slices.Sorted(maps.Keys(outages))...)
		t.Log(name)
		outage, spared := outages[name](rand.New(rand.NewPCG(random.Uint64(), 0))), random.IntN(pick(random, 1, 20, 300))
		begin := func() { d.drive.setOutage(func(p filePage) bool { spared--; return spared < 0 && outage(p) }) }
		if random.IntN(2) == 0 {
			pick(random, d.stop, d.kill)()
			begin()
			if cache, err := d.open(); err == nil {
				_ = cache.Close()
			}
			d.drive.recover()
			d.start(d.guests...)
		} else {
			begin()
			for range 100 {
				_ = pick(random, d.guests...).write(random.IntN(300), 1+random.IntN(16)) // one record, so all or nothing
			}
			_ = d.resize()
			d.drive.recover()
			time.Sleep(2 * retryDelay)
		}
		d.wantWhole()
		d.restart()
		d.c.churn()
		d.wantWhole()
	})
}

// TestUnreadablePage makes one page of the log or the receipts unreadable in each round. Every write must succeed, and
// every start but one after a power cut. No read may be wrong, and only sectors whose data is in that page may fail.
func TestUnreadablePage(t *testing.T) {
	var losses int
	eachSeed(t, func(t *testing.T, random *rand.Rand) {
		n := newNode(t, randomSettings(random))
		inPage, owners := map[uint32]bool{}, map[*guest]bool{}
		read := func(g *guest, first, count int) (lost []int) {
			lost = g.read(first, count)
			for _, at := range lost {
				if g.want[at] == 0 || !inPage[g.want[at]] {
					t.Fatalf("volume %d has lost sector %d, which is not in the page", g.id[0], at)
				}
			}
			return lost
		}
		flush := func(g *guest) {
			doomed := slices.ContainsFunc(read(g, 0, 300), func(at int) bool { return g.unflushed[at] })
			if err := g.flush(); err == nil && doomed || err != nil && (!isDamage(err) || !owners[g]) {
				t.Fatalf("a flush of volume %d gave %v", g.id[0], err)
			}
		}
		work := func(operations int) {
			for range operations {
				g, first, count := pick(random, n.guests...), random.IntN(200), 1+random.IntN(pick(random, 2, 16, 100))
				switch roll := random.IntN(20); {
				case g.volume == nil:
				case roll < 14:
					check(t, pick(random, g.write, g.write, g.write, g.zero)(first, count))
				case roll < 15:
					flush(g)
				case roll < 17:
					read(g, first, count)
				default:
					synctest.Wait()
				}
			}
		}
		// A power cut may take receipts, and the start must then wait for the page.
		cutPower := func() {
			check(t, n.cache.log.syncTo(t.Context(), n.cache.log.head.Load()))
			n.cutPower(random.Uint64())
			cache, err := n.open()
			if errors.Is(err, syscall.EIO) {
				n.drive.recover()
				return
			}
			check(t, err)
			check(t, cache.Close())
		}
		restart := func(attached ...*guest) {
			pick(random, n.stop, n.kill, cutPower, func() { n.stop(); n.cutPower(random.Uint64()) })()
			n.start(attached...)
		}
		work(random.IntN(80))
		if random.IntN(2) == 0 {
			restart(n.guests...)
			work(random.IntN(20))
		}
		moments[pick(random, slices.Sorted(maps.Keys(moments))...)](n, func() {
			synctest.Wait()
			name, off := (&damageRound{node: n, random: random}).place()
			n.drive.spoil(name, off)
			for data := range slices.Chunk(n.contents(name)[off&^(blockSize-1):][:blockSize], sector) {
				inPage[endian.Uint32(data)] = bytes.Equal(data, stamped(endian.Uint32(data))) || inPage[endian.Uint32(data)]
			}
			for _, g := range n.guests {
				owners[g] = slices.ContainsFunc(g.want[:], func(stamp uint32) bool { return stamp != 0 && inPage[stamp] })
			}
		})
		for _, attached := range [][]*guest{n.guests[random.IntN(2):], n.guests, n.guests} {
			work(random.IntN(pick(random, 3, 60)))
			if random.IntN(6) == 0 {
				n.drive.recover()
			}
			restart(attached...)
		}
		check(t, n.resize())
		for _, g := range n.guests {
			losses += min(1, len(read(g, 0, guestSectors)))
			flush(g)
		}
	})
	if t.Logf("%d volumes lost data in %d rounds", losses, *rounds); losses == 0 && *rounds >= 100 {
		t.Error("no unreadable page held any data")
	}
}
