package overlay

import (
	"encoding/hex"
	"errors"
	"slices"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/paceline-io/paceline/pkg/nvcache"
)

func TestLongWritesReachTheDiskOnce(t *testing.T) {
	withDirectRig(t, func(t *testing.T, r *directRig) {
		cost := func(s stamp, off, sectors int64) float64 {
			before := r.fs.written.Load()
			write(t, r.Overlay, s, off, sectors)
			if n, written, err := r.Extent(off, sector); n != sector || !written || err != nil {
				t.Errorf("Extent = %d, %t, %v after a write", n, written, err)
			}
			check(t, r.Flush(t.Context()))
			synctest.Wait()
			wantStamps(t, r.Overlay, off, repeat(s, int(sectors))...)
			return float64(r.fs.written.Load()-before) / float64(sectors*sector)
		}
		if times := cost(1, 0, long); times > 1.03 {
			t.Errorf("a long write was written %.2f times", times)
		}
		if stats := r.store.Stats(); stats.Writes != 1 || stats.DiskWrites != 1 || stats.DirtyBytes != 0 {
			t.Errorf("a direct write was counted as %+v", stats)
		}
		if times := cost(2, (long-1)*sector, long); times < 2 {
			t.Errorf("a write over another was written %.2f times, so it skipped the log", times)
		}
		if times := cost(3, regionSize, long/4); times < 2 {
			t.Errorf("a write between two flushes was written %.2f times, so it skipped the log", times)
		}
		if writes := r.store.Stats().Writes; writes != 3 {
			t.Errorf("%d writes were counted", writes)
		}
	})
}

func TestDirectWriteSurvivesAKillUnderLaterWrites(t *testing.T) {
	for name, later := range map[string]func(r *directRig) (stamp, error){
		"write": func(r *directRig) (stamp, error) {
			return 2, r.Write(r.t.Context(), stamp(2).fill(make([]byte, sector), 0), 0)
		},
		"zero": func(r *directRig) (stamp, error) { return 0, r.Zero(r.t.Context(), 0, sector) },
	} {
		t.Run(name, func(t *testing.T) {
			for steps := range int64(20) { // the destager dies after so many
				withDirectRig(t, func(t *testing.T, r *directRig) {
					write(t, r.Overlay, 1, 0, long)
					r.process.steps.Store(2 + steps)
					first, err := later(r)
					check(t, err)
					synctest.Wait()
					r.kill()
					wantStamps(t, r.Overlay, 0, slices.Concat([]stamp{first}, repeat(1, long-1), []stamp{baseStamp})...)
				})
			}
		})
	}
}

// writeBeforeAndDuringCommit makes a direct write, and has a second one follow the next commit's sync of the data.
func (r *directRig) writeBeforeAndDuringCommit(t *testing.T) {
	write(t, r.Overlay, 1, 0, long)
	r.fs.once("sync", dataName, func(sync func() error) error {
		defer write(t, r.Overlay, 2, long*sector, long)
		return sync()
	})
}

func TestWriteDuringACommitIsNotMappedByIt(t *testing.T) {
	for seed := range uint64(10) {
		withDirectRig(t, func(t *testing.T, r *directRig) {
			r.writeBeforeAndDuringCommit(t)
			check(t, r.Flush(t.Context()))
			r.kill(seed)
			wantStamps(t, r.Overlay, 0, repeat(1, long)...)
			got, err := readStamps(r.Overlay, long*sector, long)
			if check(t, err); slices.ContainsFunc(got, func(s stamp) bool { return s != 2 && s != baseStamp }) {
				t.Fatalf("the second write recovered to %v", got)
			}
		})
	}
}

func TestWriteDuringACommitIsCoveredByTheNextFlush(t *testing.T) {
	for seed := range uint64(10) {
		withDirectRig(t, func(t *testing.T, r *directRig) {
			r.writeBeforeAndDuringCommit(t)
			check(t, r.Flush(t.Context()), r.Flush(t.Context()))
			r.kill(seed)
			wantStamps(t, r.Overlay, long*sector, repeat(2, long)...)
		})
	}
}

func TestDestagingWaitsForADirectWrite(t *testing.T) {
	withDirectRig(t, func(t *testing.T, r *directRig) {
		r.fs.once("write", dataName, func(write func() error) error { time.Sleep(time.Second); return write() })
		var slow sync.WaitGroup
		slow.Go(func() { write(t, r.Overlay, 1, 0, long) })
		synctest.Wait()
		write(t, r.Overlay, 2, 0, 1)
		slow.Wait()
		wantStamps(t, r.Overlay, 0, 2, 1)
		r.emptyCache()
		wantStamps(t, r.Overlay, 0, 2, 1)
	})
}

// The destager finds the sector unwritten, and yet replaces data that has a stored checksum.
func TestPowerCutWhileDestagingOverADirectWrite(t *testing.T) {
	for seed := range uint64(10) {
		withDirectRig(t, func(t *testing.T, r *directRig) {
			r.fs.once("write", dataName, func(direct func() error) error {
				time.Sleep(time.Second)
				r.fs.once("write", dataName, func(destage func() error) error {
					defer r.process.steps.Store(-1)
					return errors.Join(destage(), r.files.data.Sync())
				})
				return direct()
			})
			var slow sync.WaitGroup
			slow.Go(func() { write(t, r.Overlay, 1, 0, long) })
			synctest.Wait()
			write(t, r.Overlay, 2, 0, 1)
			slow.Wait()
			synctest.Wait()
			r.kill(seed)
			wantStamps(t, r.Overlay, 0, 2, 1)
		})
	}
}

func TestOverlappingLongWritesBothSurviveAKill(t *testing.T) {
	withDirectRig(t, func(t *testing.T, r *directRig) {
		r.fs.once("write", dataName, func(write func() error) error { time.Sleep(time.Second); return write() })
		var slow sync.WaitGroup
		slow.Go(func() { write(t, r.Overlay, 1, 0, long) })
		synctest.Wait()
		write(t, r.Overlay, 2, long/2*sector, long)
		slow.Wait()
		r.kill()
		wantStamps(t, r.Overlay, 0, repeat(1, long/2)...)
		wantStamps(t, r.Overlay, long*sector, repeat(2, long/2)...)
	})
}

// Either write may win, but the cache and the overlay must agree on which.
func TestShortWriteOvertakesALongOneThatIsHeldBack(t *testing.T) {
	withDirectRig(t, func(t *testing.T, r *directRig) {
		r.files.direct.policy.backlog = long * sector
		write(t, r.Overlay, 1, regionSize, long)
		r.fs.once("sync", dataName, func(sync func() error) error { time.Sleep(time.Second); return sync() })
		var held sync.WaitGroup
		held.Go(func() { write(t, r.Overlay, 2, 0, long) })
		synctest.Wait()
		write(t, r.Overlay, 3, 0, 1)
		held.Wait()
		winner, err := readStamps(r.Overlay, 0, 1)
		check(t, err)
		r.emptyCache()
		wantStamps(t, r.Overlay, 0, winner[0], 2)
	})
}

func TestTornWriteStaysLost(t *testing.T) {
	withDirectRig(t, func(t *testing.T, r *directRig) {
		write(t, r.Overlay, 1, 0, long)
		check(t, r.files.data.PunchHole(0, sector))
		check(t, r.files.data.Sync(), (*r.files.journal.file.Load()).Sync(), r.memory.SyncDir("v"))
		r.kill(1)
		wantStamps(t, r.Overlay, 0, baseStamp, baseStamp)
		write(t, r.Overlay, 1, 0, 1) // makes the data match the old entry
		r.emptyCache()
		r.kill()
		wantStamps(t, r.Overlay, 0, 1, baseStamp)
	})
}

func TestLeafFromBeforeACrashIsNeverUsed(t *testing.T) {
	withDirectRig(t, func(t *testing.T, r *directRig) {
		m := r.files.sectors
		at := m.offsetOf(nodeAt(0, long*sector))
		_, err := m.file.WriteAt(newNode(nodeID{}, zeroed).encode(m.seed, at), at)
		check(t, err)
		write(t, r.Overlay, 1, long*sector, long)
		r.fs.once("sync", mapName, func(sync func() error) error { return errors.Join(sync(), errKilled) })
		if r.Flush(t.Context()) == nil {
			t.Fatal("the flush succeeded")
		}
		r.kill()
		wantStamps(t, r.Overlay, (long-1)*sector, baseStamp, 1)
	})
}

func TestDirectWritesAreCommittedUnasked(t *testing.T) {
	for seed := range uint64(10) {
		withDirectRig(t, func(t *testing.T, r *directRig) {
			write(t, r.Overlay, 1, 0, long)
			time.Sleep(2 * commitDelay)
			r.kill(seed)
			wantStamps(t, r.Overlay, 0, repeat(1, long)...)
		})
	}
}

func TestBacklogHoldsDirectWritesBack(t *testing.T) {
	withDirectRig(t, func(t *testing.T, r *directRig) {
		r.files.direct.policy.backlog = 2 * long * sector
		synced := false
		r.fs.once("sync", dataName, func(sync func() error) error { synced = true; return sync() })
		for i := range int64(3) {
			if write(t, r.Overlay, 1, i*long*sector, long); synced != (i == 2) {
				t.Errorf("after write %d, synced is %t", i, synced)
			}
		}
	})
}

func TestFailedSyncOfDirectWritesStopsOnlyTheirVolume(t *testing.T) {
	withDirectRig(t, func(t *testing.T, r *directRig) {
		other := createOverlay(t, r.store, "other", regionSize)
		write(t, r.Overlay, 1, 0, long)
		r.fs.once("sync", dataName, func(func() error) error { // the kernel drops the pages, and says so once
			return errors.Join(r.files.data.PunchHole(0, sector), syscall.EIO)
		})
		p := make([]byte, sector)
		for i, err := range []error{r.Flush(t.Context()), r.Flush(t.Context()), r.Read(p, 0, readBase), r.Write(t.Context(), p, 0), r.Zero(t.Context(), 0, sector)} {
			if err == nil {
				t.Errorf("call %d succeeded", i)
			}
		}
		write(t, other, 2, 0, long)
		check(t, other.Flush(t.Context()))
		r.kill()
		wantLost(t, r.Overlay, 0)
	})
}

func TestCacheTakesWhatAFullDiskRefuses(t *testing.T) {
	for _, refused := range []struct{ op, name string }{{"write", dataName}, {"allocate", mapName}, {"write", journalName}} {
		t.Run(refused.name, func(t *testing.T) {
			withDirectRig(t, func(t *testing.T, r *directRig) {
				r.files.direct.policy = directPolicy{commit: regionSize, backlog: regionSize}
				r.fs.set(func(op, name string, do func() error) error {
					if op == refused.op && name == refused.name {
						return syscall.ENOSPC
					}
					return do()
				})
				write(t, r.Overlay, 1, 0, 8)
				check(t, r.Flush(t.Context()))
				r.kill(1)
				wantStamps(t, r.Overlay, 0, append(repeat(1, 8), baseStamp)...)
			})
		})
	}
}

func TestNewOverlayIgnoresAnOldJournal(t *testing.T) {
	withDirectRig(t, func(t *testing.T, r *directRig) {
		write(t, r.Overlay, 0, 0, long) // zeros, which an empty data file matches
		check(t, r.Discard())
		createOverlay(t, r.store, "v", regionSize)
		r.kill()
		wantStamps(t, r.Overlay, 0, baseStamp)
	})
}

// A newer program replays the journal that an older one was killed with, so the layout of an entry is fixed.
func TestJournalEntryLayout(t *testing.T) {
	e := entry{span{1<<32 + sector, 1<<32 + 2*sector}, 0xa1a2a3a4, 7}.encode(header{ID: nvcache.ID{1, 2, 3}}.seed())
	if got, want := hex.EncodeToString(e), "0002000001000000"+"00020000"+"a4a3a2a1"+"0700000000000000"+"00000000"+"a6af2977"; got != want {
		t.Errorf("the entry is %s, want %s", got, want)
	}
}
