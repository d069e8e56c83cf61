package overlay

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/nvcache"
)

func write(t *testing.T, o *Overlay, s stamp, off, sectors int64) {
	t.Helper()
	check(t, o.Write(t.Context(), s.fill(make([]byte, sectors*sector), off), off))
}

func wantStamps(t *testing.T, o *Overlay, off int64, want ...stamp) {
	t.Helper()
	if got, err := readStamps(o, off, int64(len(want))); err != nil || !slices.Equal(got, want) {
		t.Fatalf("read %v, %v at %d, want %v", got, err, off, want)
	}
}

func reopen(t *testing.T, s *Store, c Config, dir string) (*Store, *Overlay) {
	t.Helper()
	check(t, s.Close())
	s = openStore(t, c)
	o, err := s.Attach(dir)
	check(t, err, s.Recovered())
	return s, o
}

// churn changes and reads back a stripe that nobody else touches.
func churn(t *testing.T, o *Overlay, start int64, want []stamp) error {
	random := rand.New(rand.NewPCG(uint64(start), 0))
	for s := stamp(1); s <= 300; s++ {
		first := random.Int64N(int64(len(want)))
		n := 1 + random.Int64N(int64(len(want))-first)
		off, value := start+first*sector, s
		var err error
		if s%10 == 0 {
			value, err = 0, errors.Join(o.Zero(t.Context(), off, n*sector), o.Flush(t.Context()))
		} else {
			err = o.Write(t.Context(), s.fill(make([]byte, n*sector), off), off)
		}
		if err != nil {
			return err
		}
		copy(want[first:], slices.Repeat([]stamp{value}, int(n)))
		if got, err := readStamps(o, start, int64(len(want))); err != nil || !slices.Equal(got, want) {
			return errors.Join(err, fmt.Errorf("read %v at %d, want %v", got, start, want))
		}
	}
	return nil
}

func TestConcurrentUse(t *testing.T) {
	const workers, stripe = 8, 29 // stripes share tracks and bytes of the map
	config := smallConfig(disk.NewMemory())
	s := openStore(t, config)
	o := createOverlay(t, s, "v", 1<<20)
	want := slices.Repeat([]stamp{baseStamp}, workers*stripe)
	var group errgroup.Group
	for i := range int64(workers) {
		group.Go(func() error { return churn(t, o, i*stripe*sector, want[i*stripe:][:stripe]) })
	}
	group.Go(func() error {
		for i := range int64(20) {
			other, err := s.Create(".", 1<<20)
			if err != nil {
				return err
			}
			err = errors.Join(other.Write(t.Context(), make([]byte, 32<<10), 0), other.Discard(), s.Configure(64<<10<<(i%2), nvcache.DefaultCleaning()))
			if err != nil {
				return err
			}
		}
		return nil
	})
	check(t, group.Wait())
	_, o = reopen(t, s, config, "v")
	wantStamps(t, o, 0, want...)
}

func TestTebibyteVolumeOnRealFiles(t *testing.T) {
	const size = 1 << 40
	fsys, err := disk.Dir(t.TempDir())
	check(t, err)
	config := smallConfig(fsys)
	s := openStore(t, config)
	o := createOverlay(t, s, "v", size)
	write(t, o, 1, size/2, 1000) // eight times the cache
	s, o = reopen(t, s, config, "v")
	wantStamps(t, o, size/2-sector, slices.Concat([]stamp{baseStamp}, slices.Repeat([]stamp{1}, 1000), []stamp{baseStamp})...)

	check(t, o.Zero(t.Context(), sector, size-2*sector))
	_, o = reopen(t, s, config, "v")
	wantStamps(t, o, 0, baseStamp, 0)
	wantStamps(t, o, size/2, 0, 0)
	wantStamps(t, o, size-2*sector, 0, baseStamp)
	if !o.IsAll(Zeros, sector, size-2*sector) {
		t.Error("the range is not known to be zeros")
	}
	if nodes := len(o.files.sectors.nodes); nodes > 2*levels {
		t.Errorf("the map holds %d nodes", nodes)
	}
}

func TestZeroGivesSpaceBack(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		memory := disk.NewMemory()
		config := smallConfig(memory)
		config.CacheFS = disk.NewMemory()
		o := createOverlay(t, openStore(t, config), "v", 1<<20)
		used := func() int64 {
			time.Sleep(time.Second)
			total, free, _ := memory.Space()
			return total - free
		}
		write(t, o, 1, 0, 2048)
		before := used()
		check(t, o.Zero(t.Context(), 0, 1<<20))
		if after := used(); before < 900<<10 || after > 8*pageSize {
			t.Errorf("the overlay went from %d to %d bytes", before, after)
		}
	})
}

func TestNodesComeAndGo(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		const regions = 2 * maxNodes
		config := smallConfig(disk.NewMemory())
		o := createOverlay(t, openStore(t, config), "v", regions*regionSize)
		for pass := range int64(2) {
			for region := range int64(regions) {
				write(t, o, stamp(1+pass), region*regionSize+pass*sector, 1)
			}
		}
		for region := range int64(regions) {
			wantStamps(t, o, region*regionSize, 1, 2, baseStamp)
		}
		synctest.Wait()
		if nodes := len(o.files.sectors.nodes); nodes > maxNodes+1 {
			t.Errorf("the map holds %d nodes", nodes)
		}
	})
}

func TestScatteredJobChangesFewNodesAtATime(t *testing.T) {
	s := openStore(t, smallConfig(disk.NewMemory()))
	b := &backing{files: createOverlay(t, s, "v", 1<<40).files}
	for i := range int64(2 * maxUnsynced) {
		check(t, b.Write(make([]byte, sector), i*leafBytes))
		if n := b.files.sectors.unsyncedNodes(); n > maxUnsynced {
			t.Fatalf("%d nodes are unsynced", n)
		}
	}
}

func TestReadsDoNotAllocate(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		o := createOverlay(t, openStore(t, smallConfig(disk.NewMemory())), "v", 1<<20)
		p := make([]byte, 1<<20)
		for _, state := range []string{"untouched", "written"} {
			synctest.Wait()
			fromBase := 0
			if n := testing.AllocsPerRun(10, func() {
				if err := o.Read(p, 0, func(p []byte, _ int64) error { fromBase += len(p); return nil }); err != nil {
					t.Error(err)
				}
			}); n != 0 || fromBase == 0 {
				t.Errorf("%s: %v allocations for each read, and %d bytes from the base", state, n, fromBase)
			}
			write(t, o, 1, 0, 500)
		}
	})
}

func TestAttachRefuses(t *testing.T) {
	edit := func(name string, change func([]byte) []byte) func(disk.FS) error {
		return func(fsys disk.FS) error {
			data, err := disk.ReadFile(fsys, name)
			return errors.Join(err, disk.WriteFile(fsys, name, change(data)))
		}
	}
	flip := func(at int) func([]byte) []byte {
		return func(b []byte) []byte { b[at] ^= 1; b[secondHeader+at] ^= 1; return b }
	}
	remove := func(name string) func(disk.FS) error { return func(fsys disk.FS) error { return fsys.Remove(name) } }
	for message, damage := range map[string]func(disk.FS) error{
		"v/overlay.data: no such file": remove("v/overlay.data"),
		"v/overlay.map: no such file":  remove("v/overlay.map"),
		"latest writes, is gone":       remove("write-cache"),
		"overlay.data has 512 bytes":   edit("v/overlay.data", func(b []byte) []byte { return b[:512] }),
		"overlay.map has 4096 bytes":   edit("v/overlay.map", func(b []byte) []byte { return b[:4096] }),
		"cut short":                    edit("v/overlay.map", func([]byte) []byte { return nil }),
		"format version 3":             edit("v/overlay.map", flip(8)),
		"bad header":                   edit("v/overlay.map", flip(20)),
	} {
		t.Run(message, func(t *testing.T) {
			config := smallConfig(disk.NewMemory())
			s := openStore(t, config)
			write(t, createOverlay(t, s, "v", 1<<20), 1, 0, 100)
			check(t, s.Close(), damage(config.Disk))
			s = openStore(t, config)
			if _, err := s.Attach("v"); err == nil || !strings.Contains(err.Error(), message) {
				t.Errorf("Attach gave %v", err)
			}
			check(t, s.Recovered())
			write(t, createOverlay(t, s, "other", 1<<20), 2, 0, 2000)
			wantStamps(t, createOverlay(t, s, "v", 1<<20), 0, baseStamp)
		})
	}
}

func TestDiscardLeavesNothing(t *testing.T) {
	config := smallConfig(disk.NewMemory())
	cacheFS := disk.NewMemory()
	config.CacheFS = cacheFS
	s := openStore(t, config)
	o := createOverlay(t, s, "open", 1<<20)
	write(t, o, 1, 0, 1)
	write(t, createOverlay(t, s, "parked", 1<<20), 1, 0, 1)
	check(t, o.Discard(), o.Discard())
	if _, err := readStamps(o, 0, 1); !errors.Is(err, nvcache.ErrClosed) {
		t.Errorf("a read after Discard gave %v", err)
	}
	for _, want := range []int{3, 2} { // the log, its receipts, and at first one parked file
		cacheFS.Crash(1)
		_ = s.Close() // fails, as its file is dead
		s = openStore(t, config)
		check(t, s.Recovered())
		if entries, _ := cacheFS.ReadDir("."); len(entries) != want {
			t.Fatalf("the cache's folder holds %v, want %d files", entries, want)
		}
		check(t, s.Discard("parked"), s.Discard("never made"))
	}
	if _, err := s.Attach("open"); err == nil {
		t.Error("attached a discarded overlay")
	}
}

func TestBadInput(t *testing.T) {
	s := openStore(t, smallConfig(disk.NewMemory()))
	o := createOverlay(t, s, "v", 4096)
	for _, r := range []struct{ off, n int64 }{{-512, 512}, {1, 512}, {0, 100}, {4096, 512}, {1<<63 - 512, 1024}} {
		_, _, extentErr := o.Extent(r.off, r.n)
		p := make([]byte, r.n)
		for i, err := range []error{o.Write(t.Context(), p, r.off), o.Zero(t.Context(), r.off, r.n), o.Read(p, r.off, readBase), extentErr} {
			if err == nil {
				t.Errorf("call %d accepted %+v", i, r)
			}
		}
	}
	for dir, size := range map[string]int64{"v": 4096, ".": 100, "missing": 4096} {
		if _, err := s.Create(dir, size); err == nil {
			t.Errorf("created %d bytes in %q", size, dir)
		}
	}
	wantStamps(t, o, 0, baseStamp)
}
