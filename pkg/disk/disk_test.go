package disk

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/paceline-io/paceline/internal/testenv"
)

// slow takes 10 ms to reach a place, and 1 ms for each 1000 bytes.
var slow = Model{
	Name: "slow", SectorBytes: 512, Read: Transfer{BusMBps: 1}, Write: Transfer{BusMBps: 1},
	Flat: Flat{CapacityBytes: 1 << 30, TrackBytes: 4096, SeekMs: 6, RotationMs: 4},
}

// pacedFile returns a file that was written and opened before pacing began.
func pacedFile(t *testing.T, clock Clock) (*Disk, File) {
	d := New(NewMemory(), clock)
	f := create(t, d, "f", make([]byte, 100_000))
	d.SetModel(slow, true)
	return d, f
}

func TestPacingModelsAPageCache(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		d, f := pacedFile(t, SystemClock{})
		read := func(off, n int64) func() error { return func() error { return errOf(f.ReadAt(make([]byte, n), off)) } }
		write := func(off, n int64) func() error { return func() error { return errOf(f.WriteAt(make([]byte, n), off)) } }
		for _, step := range []struct {
			what string
			do   func() error
			ms   time.Duration
		}{
			{"a cold read", read(0, 2000), 12},
			{"the same again", read(0, 2000), 0},
			{"reading on", read(1000, 4000), 3},
			{"a write", write(50_000, 1000), 0},
			{"one beside it", write(51_000, 1000), 0},
			{"one elsewhere", write(70_000, 1000), 0},
			{"one to be punched", write(90_000, 1000), 0},
			{"a hole", func() error { return f.PunchHole(90_000, 1000) }, 0},
			{"dropping the cache", f.DropCache, 0},
			{"a read of dirty pages", read(50_000, 2000), 0},
			{"a sync of two runs", f.Sync, 23},
			{"a sync of nothing", f.Sync, 0},
			{"a read of dropped pages", read(0, 1000), 11},
			{"a rename and the same model", func() (err error) {
				d.SetModel(slow, true)
				check(t, d.Rename("f", "g"), f.Close())
				f, err = d.Open("g")
				return err
			}, 0},
			{"a read under the new name", read(0, 1000), 0},
			{"removal", func() error { return d.Remove("g") }, 0},
		} {
			start, busy := time.Now(), d.Busy()
			check(t, step.do())
			if want := step.ms * time.Millisecond; time.Since(start) != want || d.Busy()-busy != want {
				t.Errorf("%s took %v and was busy for %v, want %v", step.what, time.Since(start), d.Busy()-busy, want)
			}
		}
		if files := d.setting.Load().pacer.files; len(files) != 0 {
			t.Errorf("the pacer remembers %v", files)
		}
	})
}

func TestPacingServesInOrderOfArrival(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		_, f := pacedFile(t, SystemClock{})
		start := time.Now()
		var readers sync.WaitGroup
		// The last reader wants what the second is already waiting for.
		for _, r := range []struct{ off, ms int64 }{{9000, 11}, {5000, 22}, {0, 33}, {5000, 22}} {
			readers.Go(func() {
				if _, err := f.ReadAt(make([]byte, 1000), r.off); err != nil || time.Since(start).Milliseconds() != r.ms {
					t.Errorf("the read at %d ended after %v with %v, want %d ms", r.off, time.Since(start), err, r.ms)
				}
			})
			synctest.Wait()
		}
		readers.Wait()
	})
}

// lateClock oversleeps by 1 ms.
type lateClock struct{ now time.Time }

func (c *lateClock) Now() time.Time        { return c.now }
func (c *lateClock) Sleep(d time.Duration) { c.now = c.now.Add(d + time.Millisecond) }

func TestOversleepingDoesNotAddUp(t *testing.T) {
	start := time.Unix(1, 0)
	clock := &lateClock{start}
	_, f := pacedFile(t, clock)
	for i := range int64(40) {
		check(t, errOf(f.ReadAt(make([]byte, 1000), 2000*i)))
	}
	if got := clock.now.Sub(start); got != (40*11+1)*time.Millisecond {
		t.Errorf("40 reads of 11 ms took %v", got)
	}
}

func TestUnpacedDiskOnlyAccounts(t *testing.T) {
	clock := &lateClock{}
	d := New(NewMemory(), clock)
	d.SetModel(slow, false)
	f, p := create(t, d, "f", make([]byte, 1000)), make([]byte, 1000)
	check(t, errOf(f.WriteAt(p, 1000)), f.Sync(), errOf(f.ReadAt(p, 0)))
	if d.Busy() != 23*time.Millisecond || !clock.now.IsZero() {
		t.Errorf("busy for %v, and slept until %v", d.Busy(), clock.now)
	}
}

func TestCostIsWhatAPacedAccessTakes(t *testing.T) {
	for _, m := range models {
		testenv.InVirtualTime(t, func(t *testing.T) {
			d, f := pacedFile(t, SystemClock{})
			d.SetModel(m, true)
			for _, a := range []Access{{false, 70_000, 4096}, {true, 512, 40_000}, {true, 40_512, 512}, {false, 74_096, 512}} {
				time.Sleep(3 * time.Millisecond)
				start, want := time.Now(), d.Cost("f", a)
				if a.Write {
					check(t, errOf(f.WriteAt(make([]byte, a.Bytes), a.Offset)), f.Sync())
				} else {
					check(t, errOf(f.ReadAt(make([]byte, a.Bytes), a.Offset)))
				}
				if got := time.Since(start); got != want || want == 0 {
					t.Errorf("%s: %+v took %v and cost %v", m.Name, a, got, want)
				}
			}
		})
	}
}

func TestUnpacedCostFollowsTheHead(t *testing.T) {
	d := New(NewMemory(), nil)
	m, err := ModelNamed("hdd-7200")
	check(t, err)
	d.SetModel(m, false)
	create(t, d, "f", make([]byte, 4096))
	var last time.Duration
	for _, offset := range []int64{4096, 0, 100 << 20, 1 << 30} {
		cost := d.Cost("f", Access{Write: true, Offset: offset, Bytes: 4096})
		if cost <= last {
			t.Errorf("a write at %d costs %v, and a nearer one %v", offset, cost, last)
		}
		last = cost
	}
}

func TestSinceRead(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		d, f := pacedFile(t, SystemClock{})
		after := func(sleep, want time.Duration) {
			t.Helper()
			time.Sleep(sleep * time.Millisecond)
			if got := d.SinceRead(); got != want*time.Millisecond {
				t.Errorf("idle for %v, want %d ms", got, want)
			}
		}
		after(7, 7)
		var reader sync.WaitGroup
		reader.Go(func() { check(t, errOf(f.ReadAt(make([]byte, 1000), 0))) })
		after(10, 0)
		after(5, 4)
		reader.Wait()
		d.SetModel(slow, false)
		check(t, f.Sync())
		after(2, 6)
	})
}

type instantFile struct{ File }

func (instantFile) ReadAt(p []byte, _ int64) (int, error) { return len(p), nil }

// BenchmarkUnpacedRead measures what a Disk adds to each read in production.
func BenchmarkUnpacedRead(b *testing.B) {
	for _, m := range models[:2] {
		b.Run(m.Name, func(b *testing.B) {
			d := New(NewMemory(), nil)
			d.SetModel(m, false)
			f, p := d.wrap(instantFile{}, "f"), make([]byte, 4096)
			for offset := int64(0); b.Loop(); offset += 1 << 24 {
				if _, err := f.ReadAt(p, offset); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

func TestExtentsMatchABitmap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var set extents
		var want [64]bool
		for range 20 {
			start, add := rapid.Int64Range(0, 63).Draw(t, "start"), rapid.Bool().Draw(t, "add")
			e := extent{start, rapid.Int64Range(start, 64).Draw(t, "end")}
			missing := set.missing(e)
			for i := range int64(64) {
				inside := e.start <= i && i < e.end
				if got := len(missing.missing(extent{i, i + 1})) == 0; got != (inside && !want[i]) {
					t.Fatalf("%v lacks %v of %v: wrong at %d", set, missing, e, i)
				}
				if inside {
					want[i] = add
				}
			}
			if add {
				set.add(e)
			} else {
				set.remove(e)
			}
		}
	})
}
