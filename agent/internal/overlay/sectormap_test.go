package overlay

import (
	"errors"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/pkg/disk"
)

// coldLeaf is where withFullMap has written, in a leaf that is not in memory.
const coldLeaf = (maxNodes + 1) * leafBytes

// withFullMap gives use a volume whose map has no room for another node. Ten sectors around the border between the first
// two sectors of the cold leaf have the stamp 1.
func withFullMap(t *testing.T, use func(t *testing.T, r *directRig, off int64)) {
	withDirectRig(t, func(t *testing.T, r *directRig) {
		check(t, r.Discard())
		r.Overlay = createOverlay(t, r.store, "v", coldLeaf+2*leafBytes)
		const off = coldLeaf + (sectorWords-5)*sector
		write(t, r.Overlay, 1, off, 10)
		for leaf := range int64(maxNodes) {
			write(t, r.Overlay, 2, leaf*leafBytes, 1)
		}
		r.emptyCache()
		r.kill(1)
		for leaf := range int64(maxNodes) {
			wantStamps(t, r.Overlay, leaf*leafBytes, 2)
		}
		synctest.Wait()
		use(t, r, off)
	})
}

func TestShortReadsBeyondTheNodesInMemoryLoadNone(t *testing.T) {
	withFullMap(t, func(t *testing.T, r *directRig, off int64) {
		want := slices.Concat(repeat(baseStamp, 2), repeat(1, 10), repeat(baseStamp, 2))
		for first := range want {
			for end := first + 1; end <= len(want); end++ {
				wantStamps(t, r.Overlay, off+int64(first-2)*sector, want[first:end]...)
			}
		}
		wantStamps(t, r.Overlay, coldLeaf+leafBytes-sector, baseStamp, baseStamp)
		if r.files.sectors.nodes[nodeAt(0, off)] != nil {
			t.Error("the leaf was loaded")
		}
	})
}

func TestShortReadFindsDamageInALeafThatIsNotInMemory(t *testing.T) {
	withFullMap(t, func(t *testing.T, r *directRig, off int64) {
		r.damage(mapName, r.files.sectors.offsetOf(nodeAt(0, off))+sector, make([]byte, sector))
		wantStamps(t, r.Overlay, off, repeat(1, 5)...)
		if got, err := readStamps(r.Overlay, off, 10); !errors.Is(err, ErrDamaged) {
			t.Errorf("read %v, %v", got, err)
		}
	})
}

// The leaf changes and leaves memory again between the read of its sector and the use of that.
func TestShortLookupIsNotAnsweredFromAStaleSector(t *testing.T) {
	withFullMap(t, func(t *testing.T, r *directRig, _ int64) {
		m := r.files.sectors
		r.fs.once("read", mapName, func(read func() error) error {
			err := read()
			check(t, m.markAll(span{coldLeaf, coldLeaf + sector}, zeroed), r.files.commitAll(t.Context()))
			m.mu.Lock()
			defer m.mu.Unlock()
			delete(m.nodes, nodeAt(0, coldLeaf))
			return err
		})
		if _, kind, err := m.run(coldLeaf, sector, nil); kind != zeroed || err != nil {
			t.Errorf("the sector is of kind %d, %v", kind, err)
		}
	})
}

func TestKnownUnwrittenReadsNothing(t *testing.T) {
	withFullMap(t, func(t *testing.T, r *directRig, off int64) {
		var reads atomic.Int64
		r.fs.set(func(string, string, func() error) error { reads.Add(1); return syscall.EIO })
		for start, want := range map[int64]bool{off: false, coldLeaf: false, coldLeaf + leafBytes: true, r.Size(): false} {
			if got := r.KnownUnwritten(start, sector); got != want || reads.Load() > 0 {
				t.Errorf("at %d: %v, after %d reads", start, got, reads.Load())
			}
		}
		r.fs.hook.Store(nil)
		write(t, r.Overlay, 3, coldLeaf+leafBytes+sector, 1)
		if r.KnownUnwritten(coldLeaf+leafBytes, 2*sector) {
			t.Error("a new write is not seen")
		}
	})
}

func TestCreationTakesOneAccess(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		model, err := disk.ModelNamed("sata-2011")
		check(t, err)
		config := smallConfig(disk.NewMemory())
		store := openStore(t, config)
		config.Disk.SetModel(model, true)
		createOverlay(t, store, "v", 2<<30)
		access := time.Duration((model.Flat.SeekMs + model.Flat.RotationMs) * float64(time.Millisecond))
		if busy := config.Disk.Busy(); busy < access || busy >= 2*access {
			t.Errorf("the modelled drive worked for %v, and one access takes %v", busy, access)
		}
	})
}
