package nvcache

import (
	"errors"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/paceline-io/paceline/internal/testenv"
)

// These are offsets in a log whose first record has eight sectors.
const (
	firstData    = ringStart + sector
	firstTrailer = firstData + 8*sector
	secondRecord = firstTrailer + sector
)

func atEachMoment(t *testing.T, test func(t *testing.T, n *node, strike func(damage func()))) {
	for name, moment := range moments {
		t.Run(name, func(t *testing.T) {
			testenv.InVirtualTime(t, func(t *testing.T) {
				n := smallNode(t)
				test(t, n, func(damage func()) { moment(n, damage) })
			})
		})
	}
}

func TestDamagedMetadataCostsNothing(t *testing.T) {
	places := map[string]int64{
		"label": 0, "label's copy": labelCopy, "checkpoint": blockSize, "checkpoint's copy": 2 * blockSize,
		"header": ringStart, "trailer": firstTrailer, "last header": secondRecord, "last trailer": secondRecord + 9*sector,
	}
	for name, off := range places {
		t.Run(name, func(t *testing.T) {
			atEachMoment(t, func(t *testing.T, n *node, strike func(func())) {
				check(t, n.a.write(0, 8), n.a.flush(), n.b.write(0, 8))
				// Each start mends the damage before, so that none adds up.
				for _, from := range places {
					strike(func() { n.overwrite(logName, off, n.contents(logName)[from:][:sector]) })
					n.restart()
				}
				strike(func() { n.flip(logName, off+8) })
				n.restart()
				for _, g := range n.guests {
					g.wantLost()
					check(t, g.flush())
				}
			})
		})
	}
}

func TestDamageDoesNotAddUpOverRestarts(t *testing.T) {
	n := smallNode(t)
	check(t, n.a.write(0, 8))
	for _, off := range []int64{0, labelCopy, ringStart, firstTrailer} {
		n.stop()
		n.flip(logName, off)
		n.start(n.guests...)
	}
	n.a.wantLost()
}

func TestUnflushedLoss(t *testing.T) {
	atEachMoment(t, func(t *testing.T, n *node, strike func(func())) {
		check(t, n.b.write(0, 8), n.a.write(0, 8)) // the very last record
		strike(func() { n.flip(logName, secondRecord+3*sector) })
		for _, then := range []func(){func() {}, synctest.Wait, n.restart, n.c.churn, n.restart} {
			then()
			n.a.wantLost(2)
			n.a.wantFlushToFail()
			n.b.wantLost()
			check(t, n.b.flush(), n.cache.Err())
		}
		check(t, n.a.write(2, 1))
		n.c.churn()
		check(t, n.a.flush())
		n.a.wantLost()
	})
}

func TestFlushFailsUntilTheBackingKnows(t *testing.T) {
	atEachMoment(t, func(t *testing.T, n *node, strike func(func())) {
		n.a.setFull(true, true)
		check(t, n.a.write(0, 8))
		strike(func() { n.flip(logName, firstData) })
		for _, then := range []func(){func() {}, n.c.churn, n.restart} {
			then()
			n.a.wantLost(0)
			if err := n.a.volume.Flush(t.Context()); !errors.Is(err, ErrCorrupt) {
				t.Fatalf("Flush gave %v", err)
			}
		}
		check(t, n.a.write(0, 1), n.a.flush())
		n.a.wantLost()
	})
}

func TestDestagingFindsDamageThatNobodyReads(t *testing.T) {
	n := smallNode(t)
	check(t, n.a.write(0, 8), n.b.write(0, 8))
	n.flip(logName, firstData+sector)
	n.c.churn()
	n.a.wantFlushToFail()
	n.a.wantLost(1)
	n.b.wantLost()
	check(t, n.b.flush(), n.cache.Err())
}

func TestFlushedLossFailsOnlyReads(t *testing.T) {
	atEachMoment(t, func(t *testing.T, n *node, strike func(func())) {
		check(t, n.a.write(0, 8), n.a.flush(), n.a.write(8, 8))
		strike(func() { n.flip(logName, firstData) })
		n.a.wantLost(0)
		synctest.Wait()
		check(t, n.a.flush())
	})
}

func TestStopRemembersTheLastFlush(t *testing.T) {
	n := smallNode(t)
	check(t, n.a.write(0, 8), n.a.flush())
	moments["stopped"](n, func() { n.flip(logName, firstData) })
	n.a.wantLost(0)
	check(t, n.a.flush())
}

func TestLossInTheLongestRecordIsNarrow(t *testing.T) {
	n := newNode(t, settings(2<<20, 100, 100, trackSize))
	check(t, n.a.write(0, 512))
	n.flip(logName, firstData+17*sector)
	n.a.wantLost(17)
	n.restart()
	n.a.wantLost(16, 17, 18, 19, 20, 21, 22, 23)
}

func TestDamagedCleanCopyFallsBackToTheBacking(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		n := newNode(t, settings(MinBytes, 0, 0, trackSize))
		check(t, n.a.write(0, 8))
		synctest.Wait()
		if n.a.volume.Empty() || n.cache.Stats().DirtyBytes > 0 {
			t.Fatal("the cache has no clean copy")
		}
		n.flip(logName, firstData)
		n.a.wantLost()
		check(t, n.a.flush())
	})
}

func TestDamageUnderANewerWriteCostsNothing(t *testing.T) {
	atEachMoment(t, func(t *testing.T, n *node, strike func(func())) {
		check(t, n.a.write(0, 8), n.a.write(0, 1))
		strike(func() { n.flip(logName, firstData) })
		n.a.wantLost()
		check(t, n.a.flush())
	})
}

func TestKnownLossOutlastsAPowerCut(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		n := smallNode(t)
		check(t, n.a.write(0, 8), n.a.flush())
		n.flip(logName, firstData)
		n.a.wantLost(0)
		synctest.Wait()
		n.cutPower(1)
		n.start(n.guests...)
		n.a.wantLost(0)
	})
}

func TestParkedDamage(t *testing.T) {
	// The file has two labels, and a zero, a loss, a write of seven sectors and the end, each between header and trailer.
	const sectors, data = 17, 7
	for at := range int64(sectors) {
		n := smallNode(t)
		n.a.setFull(true, true)
		check(t, n.a.write(0, 8), n.a.zero(100, 8))
		n.kill()
		n.flip(logName, firstData)
		n.start(n.b, n.c)
		n.c.churn()
		n.stop()
		if size := len(n.contents(parkedName(n.a.id))); size != sectors*sector {
			t.Fatalf("the parked file has %d bytes", size)
		}
		n.flip(parkedName(n.a.id), at*sector)
		n.a.setFull(false, false)
		n.a.data[100*sector] = 1
		n.start(n.guests...)
		if at >= data && at < data+7 {
			n.a.wantLost(0, int(at-data+1))
		} else {
			n.a.wantLost(0)
		}
		n.a.wantFlushToFail()
	}
}

func TestRecordThatAKillCutShortIsNoLoss(t *testing.T) {
	for sectors := range int64(9) { // up to the last of its data
		n := smallNode(t)
		check(t, n.a.write(0, 8))
		n.process.Load().steps.Store(sectors)
		if err := n.a.write(0, 8); !errors.Is(err, errKilled) {
			t.Fatalf("the write gave %v", err)
		}
		for range 2 {
			n.restart()
			n.a.wantLost()
			check(t, n.a.write(8, 8), n.a.flush())
		}
	}
}

func TestPowerCutRaisesNoAlarm(t *testing.T) {
	for seed := range uint64(100) {
		n := smallNode(t)
		check(t, n.a.write(0, 8), n.a.flush())
		for i := range 6 {
			check(t, n.b.write(i*8, 8))
		}
		n.cutPower(seed)
		for range 2 {
			n.start(n.guests...)
			n.a.wantLost()
			check(t, n.b.volume.Read(make([]byte, 48*sector), 0, func([]byte, int64) error { return nil }), n.b.flush())
			n.kill()
		}
	}
}

func TestDamageBeforeAPowerCutSparesTheRecordsBehindIt(t *testing.T) {
	n := smallNode(t)
	check(t, n.a.write(0, 8), n.b.write(0, 8), n.b.flush())
	n.cutPower(1)
	n.flip(logName, firstData)
	n.start(n.guests...)
	n.b.wantLost()
}

func TestFailedSyncIsRememberedByEveryVolume(t *testing.T) {
	n := smallNode(t)
	check(t, n.c.write(0, 8), n.c.flush())
	n.b.setFull(true, true) // so that its zero is in the log alone
	n.b.data[8*sector] = 1
	onDrive := n.contents(logName)
	check(t, n.a.write(0, 1), n.b.write(4, 2), n.b.zero(8, 1))
	n.process.Load().failSync.Store(true)
	if err := n.a.flush(); !errors.Is(err, syscall.EIO) {
		t.Fatalf("the flush gave %v", err)
	}
	n.kill()
	n.overwrite(logName, 0, onDrive) // the kernel has dropped what it could not write
	n.b.setFull(false, false)
	for range 2 {
		n.restart()
		n.b.wantFlushToFail()
		n.b.wantLost(4, 5)
		n.a.wantLost(0)
		n.c.wantLost()
		check(t, n.c.flush())
	}
}

func TestLogIsSyncedOnlyBeforeCheckedDataIsOverwritten(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		n := newNode(t, settings(MinBytes, 0, 0, trackSize))
		var synced []bool
		n.a.onWrite = func() { synced = append(synced, n.cache.log.durable.Load() == n.cache.log.head.Load()) }
		for range 2 {
			check(t, n.a.write(0, 8))
			synctest.Wait()
		}
		if !slices.Equal(synced, []bool{false, true}) {
			t.Errorf("at the first write and the overwrite, the log was synced: %v", synced)
		}
	})
}

func TestFlushedWriteTakesOneSync(t *testing.T) {
	n := smallNode(t)
	before := n.process.Load().syncs.Load()
	for i := range 10 {
		check(t, n.a.write(i*8, 8), n.a.flush())
	}
	if syncs := n.process.Load().syncs.Load() - before; syncs != 10 {
		t.Errorf("ten flushed writes took %d syncs", syncs)
	}
}

func TestZeroed(t *testing.T) {
	n := smallNode(t)
	n.a.setFull(true, true) // so that the cache keeps the range
	check(t, n.a.zero(1, 4), n.a.write(3, 1))
	var off int64
	for _, want := range []struct {
		sectors int64
		zero    bool
	}{{1, false}, {2, true}, {1, false}, {1, true}, {3, false}} {
		length, zero, err := n.a.volume.Zeroed(off, 8*sector-off)
		if err != nil || length != want.sectors*sector || zero != want.zero {
			t.Fatalf("at %d, Zeroed gave %d, %t, %v, want %+v", off, length, zero, err, want)
		}
		off += length
	}
}

// The cache's part of the flush succeeds, and the backing's fails. Replay must not conclude that the write was flushed.
func TestFailedFlushDoesNotCoverALoss(t *testing.T) {
	for name, park := range map[string]bool{"destaged": false, "parked": true} {
		t.Run(name, func(t *testing.T) {
			testenv.InVirtualTime(t, func(t *testing.T) {
				n := smallNode(t)
				check(t, n.b.write(0, 8), n.a.write(0, 8)) // the first keeps the second in the log
				n.kill()
				n.flip(logName, secondRecord+sector)
				if park {
					n.start(n.b)
					var err error
					n.a.volume, err = n.cache.Attach(n.a.id, n.a)
					check(t, err)
				} else {
					n.start(n.guests...)
				}
				for range 2 {
					synctest.Wait()
					check(t, n.a.write(8, 8))
					n.a.wantFlushToFail()
					n.stop()
					n.start(n.guests...)
				}
			})
		})
	}
}

func TestLossStaysInTheLogUntilWhatHealsItIsDurable(t *testing.T) {
	for seed := range uint64(20) {
		testenv.InVirtualTime(t, func(t *testing.T) {
			n := smallNode(t)
			n.a.setFull(true, true)
			check(t, n.a.write(0, 1), n.a.flush())
			n.flip(logName, firstData)
			n.a.wantLost(0)
			synctest.Wait()
			check(t, n.a.write(0, 1))
			synctest.Wait()
			check(t, n.cache.checkpoint(n.cache.oldestNeeded()))
			n.cutPower(seed)
			n.start(n.guests...)
			n.a.wantLost()
		})
	}
}
