package overlay

import (
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/paceline-io/paceline/pkg/disk"
)

// TestGrowthIsInterruptedAtEveryStep also covers the words at the old end, which stood for more than the volume had.
func TestGrowthIsInterruptedAtEveryStep(t *testing.T) {
	const inner = fanout * leafBytes
	for _, c := range []struct{ from, to int64 }{
		{8 * sector, 16 * sector}, {leafBytes + 8*sector, 3 * leafBytes}, {inner, inner + 8*sector}, {regionSize + 8*sector, 1 << 40},
	} {
		for _, version1 := range []bool{false, true} {
			t.Run(fmt.Sprint(c.from, " to ", c.to, ", version 1: ", version1), func(t *testing.T) {
				for steps, finished := int64(0), false; !finished; steps++ {
					finished = growUntilKilled(t, c.from, c.to, version1, steps)
				}
			})
		}
	}
}

func growUntilKilled(t *testing.T, from, to int64, version1 bool, steps int64) (finished bool) {
	t.Helper()
	memory := disk.NewMemory()
	doomed := &process{FS: memory}
	doomed.steps.Store(math.MaxInt32)
	s := openStore(t, smallConfig(doomed))
	want := []stamp{1, baseStamp, 2, 0}
	var o *Overlay
	if version1 {
		o = createVersion1(t, s, "v", from, from-4*sector, want)
	} else {
		o, want[1] = createOverlay(t, s, "v", from), 0
		check(t, o.Zero(t.Context(), 0, from))
		write(t, o, 1, from-4*sector, 1)
		write(t, o, 2, from-2*sector, 1)
		check(t, o.Flush(t.Context()), s.Configure(128<<10, smallConfig(memory).Cleaning)) // which destages it
	}

	doomed.steps.Store(steps)
	finished = o.Grow(t.Context(), to) == nil
	doomed.steps.Store(-1)
	_ = s.Close() // fails, as the process is dead
	memory.Crash(uint64(steps))
	s, o = reopenAfter(t, s, smallConfig(memory))
	if o.Size() != to && (finished || o.Size() != from) {
		t.Fatalf("after %d steps the size is %d", steps, o.Size())
	}
	wantStamps(t, o, from-4*sector, want...)

	check(t, o.Grow(t.Context(), to))
	if !o.IsAll(Base, from, to-from) {
		t.Fatalf("after %d steps the new part counts as written", steps)
	}
	write(t, o, 3, to-sector, 1)
	check(t, o.Migrate(t.Context(), unpaced), o.Scrub(t.Context(), unpaced), o.Flush(t.Context()))
	s, o = reopenAfter(t, s, smallConfig(memory))
	wantStamps(t, o, from-4*sector, append(want, baseStamp)...)
	wantStamps(t, o, to-2*sector, baseStamp, 3)
	check(t, s.Close())
	return finished
}

func TestGrowthKeepsALostWriteLost(t *testing.T) {
	withDirectRig(t, func(t *testing.T, r *directRig) {
		write(t, r.Overlay, 1, 0, long)
		r.damage(dataName, 5, []byte{0xee})
		r.kill()
		check(t, r.Grow(t.Context(), 1<<40))
		r.kill(1)
		wantLost(t, r.Overlay, 0)
	})
}

func TestGrowthRefusesBadSizesAndNeverShrinks(t *testing.T) {
	o := createOverlay(t, openStore(t, smallConfig(disk.NewMemory())), "v", 1<<20)
	for _, size := range []int64{1<<20 + 1, maxSize + sector} {
		if o.Grow(t.Context(), size) == nil {
			t.Errorf("it grew to %d bytes", size)
		}
	}
	if check(t, o.Grow(t.Context(), sector)); o.Size() != 1<<20 {
		t.Errorf("it has %d bytes", o.Size())
	}
}

func TestBitmapIsFoundFromWhereTheTreeStarts(t *testing.T) {
	for _, regions := range []int64{1, 2, pageSize - 1, pageSize, pageSize + 1, 2 * pageSize, 2*pageSize + 1, maxSize / regionSize} {
		if got := bitmapBefore(nil, bitmap{size: regions * regionSize}.end()).regions(); got != regions {
			t.Errorf("a bitmap of %d regions is taken for one of %d", regions, got)
		}
	}
}

func TestEachSectorOfAStackIsThatOfItsHighestLayer(t *testing.T) {
	s := openStore(t, smallConfig(disk.NewMemory()))
	stack := Stack{createOverlay(t, s, "low", 1<<40), createOverlay(t, s, "high", 1<<40)}
	const off = 1 << 39
	write(t, stack[0], 1, off, 4)
	write(t, stack[1], 2, off+sector, 1)
	check(t, stack[1].Zero(t.Context(), off+2*sector, sector))
	write(t, stack[1], 3, off+5*sector, 1)

	flat := createOverlay(t, s, "flat", 1<<40)
	check(t, stack.Runs(0, 1<<40, func(r Run) error { return flat.Apply(t.Context(), []Run{r}) }))
	wantStamps(t, flat, off-sector, baseStamp, 1, 2, 0, 1, baseStamp, 3, baseStamp)
	through, flattened := make([]byte, 8*sector), make([]byte, 8*sector)
	check(t, stack.Read(through, off-sector, readBase), flat.Read(flattened, off-sector, readBase))
	if !slices.Equal(through, flattened) || stack.KnownUnwritten(off, sector) || !stack.IsAll(Base, off+4*sector, sector) {
		t.Error("the stack differs from its copy")
	}
}
