package overlay

import (
	"bytes"
	"errors"
	"fmt"
	"path"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/paceline-io/paceline/pkg/disk"
)

// damage changes a file of the rig's volume behind its back.
func (r *directRig) damage(name string, off int64, p []byte) {
	f, err := r.memory.Open(path.Join("v", name))
	check(r.t, err)
	_, err = f.WriteAt(p, off)
	check(r.t, err, f.Sync(), f.Close())
}

func wantDamaged(t *testing.T, o *Overlay, off int64) {
	t.Helper()
	if got, err := readStamps(o, off, 1); !errors.Is(err, ErrDamaged) {
		t.Fatalf("read %v, %v at %d", got, err, off)
	}
	if !slices.ContainsFunc(o.Damage(), func(r Range) bool { return r.Offset <= off && off < r.Offset+r.Length }) {
		t.Fatalf("the damage at %d is not among %v", off, o.Damage())
	}
}

// wantLost requires that flushes fail too.
func wantLost(t *testing.T, o *Overlay, off int64) {
	t.Helper()
	if err := o.Flush(t.Context()); !errors.Is(err, ErrDamaged) {
		t.Fatalf("a flush gives %v", err)
	}
	wantDamaged(t, o, off)
}

// damages returns the ways in which one sector may go wrong, given the sector before it.
func damages(sound, before []byte) map[string][]byte {
	flipped := slices.Clone(sound)
	flipped[21] ^= 0x10
	return map[string][]byte{"a bit": flipped, "zeros": make([]byte, sector), "ones": bytes.Repeat([]byte{0xff}, sector), "a copy": before}
}

// unreadable returns the sectors that fail, and requires all others to be right.
func unreadable(t *testing.T, o *Overlay, want []stamp) (failing []Range) {
	t.Helper()
	if got, err := readStamps(o, 0, int64(len(want))); err == nil && slices.Equal(got, want) {
		return nil
	}
	var spans []span
	for i, s := range want {
		off := int64(i) * sector
		if got, err := readStamps(o, off, 1); errors.Is(err, ErrDamaged) {
			spans = append(spans, span{off, off + sector})
		} else if err != nil || got[0] != s {
			t.Fatalf("read %v, %v at %d, want %d", got, err, off, s)
		}
	}
	for _, s := range merge(spans) {
		failing = append(failing, Range{s.start, s.length()})
	}
	return failing
}

func TestEverySectorOfTheFilesMayBeDamaged(t *testing.T) {
	withDirectRig(t, func(t *testing.T, r *directRig) {
		check(t, r.Discard())
		r.Overlay = createOverlay(t, r.store, "v", 300*sector)
		want := slices.Concat(repeat(1, 3), repeat(baseStamp, 200), repeat(0, 50), repeat(2, 2), repeat(baseStamp, 45))
		write(t, r.Overlay, 1, 0, 3)
		write(t, r.Overlay, 2, 253*sector, 2)
		check(t, r.Zero(t.Context(), 203*sector, 50*sector))
		r.emptyCache()

		for name, mostLost := range map[string]int64{mapName: sectorWords * sector, dataName: sector} {
			sound, err := disk.ReadFile(r.memory, path.Join("v", name))
			check(t, err)
			sectors, noticed := slices.Collect(slices.Chunk(sound, sector)), 0
			for i, s := range sectors {
				if !slices.ContainsFunc(s, func(b byte) bool { return b != 0 }) && i%16 != 0 {
					continue
				}
				for how, bad := range damages(s, sectors[(i+len(sectors)-1)%len(sectors)]) {
					r.damage(name, int64(i)*sector, bad)
					r.kill()
					check(t, r.Scrub(t.Context(), unpaced))
					scrubbed, failing := r.Damage(), unreadable(t, r.Overlay, want)
					if !slices.Equal(scrubbed, failing) || len(failing) > 1 || len(failing) == 1 && failing[0].Length > mostLost {
						t.Fatalf("with %s in sector %d of %s, %v fail and the scrub found %v", how, i, name, failing, scrubbed)
					}
					noticed += len(failing)
					r.damage(name, 0, sound)
				}
			}
			if noticed == 0 {
				t.Errorf("no damage to %s was noticed", name)
			}
		}
	})
}

func TestScrubMendsTheMapFromMemoryAndFromCopies(t *testing.T) {
	withDirectRig(t, func(t *testing.T, r *directRig) {
		check(t, r.Discard())
		r.Overlay = createOverlay(t, r.store, "v", 1<<30)
		write(t, r.Overlay, 1, 0, 1)
		r.emptyCache()
		m := r.files.sectors
		root, inner, leaf := m.offsetOf(m.root.nodeID), m.offsetOf(nodeID{level: 1}), m.offsetOf(nodeID{})
		for _, off := range []int64{0, secondHeader, root, root + pageSize, leaf} {
			r.damage(mapName, off, make([]byte, sector))
		}
		check(t, r.Scrub(t.Context(), unpaced))
		for _, copies := range [][]int64{{0, root, inner}, {secondHeader, root + pageSize, inner + pageSize}, {0, root, inner}} {
			for _, off := range copies {
				r.damage(mapName, off, make([]byte, sector))
			}
			r.kill(1)
			check(t, r.Scrub(t.Context(), unpaced))
			wantStamps(t, r.Overlay, 0, 1, baseStamp)
		}
	})
}

func TestAnotherOverlaysHeaderIsNotBelieved(t *testing.T) {
	for _, off := range []int64{0, secondHeader} {
		withDirectRig(t, func(t *testing.T, r *directRig) {
			other := createOverlay(t, r.store, "other", r.Size())
			write(t, r.Overlay, 1, 0, 1)
			r.emptyCache()
			write(t, other, 2, 0, 1)
			r.damage(mapName, off, other.files.header.encode())
			r.kill()
			wantStamps(t, r.Overlay, 0, 1)
		})
	}
}

func TestUnreadableCopyOfTheRootCostsNothing(t *testing.T) {
	withDirectRig(t, func(t *testing.T, r *directRig) {
		write(t, r.Overlay, 1, 0, 1)
		r.emptyCache()
		m := newSectorMap(r.files.mapFile, r.files.header)
		r.fs.once("read", mapName, func(func() error) error { return syscall.EIO })
		check(t, m.open())
		r.fs.once("read", mapName, func(func() error) error { return syscall.EIO })
		if _, _, err := m.run(0, sector, nil); !errors.Is(err, syscall.EIO) {
			t.Errorf("an unreadable leaf gives %v", err)
		}
		if _, kind, err := m.run(0, sector, nil); kind != summed || err != nil {
			t.Errorf("once it is readable, it gives %d, %v", kind, err)
		}
	})
}

func TestBadReadOfTheMapIsNotMadePermanent(t *testing.T) {
	withDirectRig(t, func(t *testing.T, r *directRig) {
		write(t, r.Overlay, 1, 0, 1)
		r.emptyCache()
		r.kill()
		r.fs.once("read", mapName, func(func() error) error { return nil }) // gives zeros
		wantDamaged(t, r.Overlay, 0)
		check(t, r.Scrub(t.Context(), unpaced))
		wantStamps(t, r.Overlay, 0, 1, baseStamp)
	})
}

func TestWriteEndsDamage(t *testing.T) {
	for name, off := range map[string]func(*sectorMap) int64{
		dataName: func(*sectorMap) int64 { return 0 },
		mapName:  func(m *sectorMap) int64 { return m.offsetOf(nodeID{}) },
	} {
		withDirectRig(t, func(t *testing.T, r *directRig) {
			write(t, r.Overlay, 1, 0, 200)
			r.emptyCache()
			r.damage(name, off(r.files.sectors), make([]byte, sector))
			r.kill()
			wantDamaged(t, r.Overlay, 0)
			check(t, r.Flush(t.Context())) // the write had been stored
			write(t, r.Overlay, 2, 0, 100)
			check(t, r.Zero(t.Context(), 100*sector, 27*sector), r.Flush(t.Context()))
			if left := r.Damage(); len(left) > 0 {
				t.Errorf("%v is still said to be damaged", left)
			}
			r.emptyCache()
			r.kill(1)
			wantStamps(t, r.Overlay, 0, slices.Concat(repeat(2, 100), repeat(0, 27), repeat(1, 73))...)
		})
	}
}

func TestFlushesFailUntilALostWriteIsMadeAgain(t *testing.T) {
	withDirectRig(t, func(t *testing.T, r *directRig) {
		const off = regionSize + sector
		write(t, r.Overlay, 1, off, long)
		r.damage(dataName, off+5, []byte{0xee})
		for range 2 { // the guest may never have got the first error
			r.kill()
			wantLost(t, r.Overlay, off)
		}
		write(t, r.Overlay, 2, off, long-1)
		wantLost(t, r.Overlay, off+(long-1)*sector)
		check(t, r.Zero(t.Context(), off+(long-1)*sector, sector), r.Flush(t.Context()))
		r.emptyCache()
		r.kill(1)
		check(t, r.Flush(t.Context()))
		wantStamps(t, r.Overlay, off-sector, slices.Concat([]stamp{baseStamp}, repeat(2, long-1), []stamp{0, baseStamp})...)
	})
}

func TestDamagedJournalLosesNothing(t *testing.T) {
	for _, off := range []int64{0, secondEntries} {
		t.Run(fmt.Sprint(off), func(t *testing.T) {
			withDirectRig(t, func(t *testing.T, r *directRig) {
				write(t, r.Overlay, 1, 0, long)
				r.damage(journalName, off, make([]byte, entrySize))
				r.kill()
				wantStamps(t, r.Overlay, 0, repeat(1, long)...)
			})
		})
	}
}

func TestWriteDestagedDuringAReadIsNoDamage(t *testing.T) {
	withDirectRig(t, func(t *testing.T, r *directRig) {
		write(t, r.Overlay, 1, 0, 1)
		r.emptyCache()
		r.kill() // for a cache that destages at once
		r.fs.once("read", dataName, func(read func() error) error {
			write(t, r.Overlay, 2, 0, 1)
			synctest.Wait()
			return read()
		})
		if wantStamps(t, r.Overlay, 0, 2); len(r.Damage()) > 0 {
			t.Errorf("%v is said to be damaged", r.Damage())
		}
	})
}

func TestDamageListStaysShortAndForgetsNothing(t *testing.T) {
	var d damageList
	for i := range int64(2 * maxDamaged) {
		d.add(span{i * i * 2, i*i*2 + 1})
	}
	for i := range int64(2 * maxDamaged) {
		if len(d.spans) > maxDamaged || !slices.ContainsFunc(d.spans, span{i * i * 2, i*i*2 + 1}.overlaps) {
			t.Fatalf("%d spans, which lack number %d", len(d.spans), i)
		}
	}
}
