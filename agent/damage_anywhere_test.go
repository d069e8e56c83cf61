package agent_test

import (
	"bytes"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/nvcache"
)

var (
	damageRounds = flag.Int("damage-rounds", 150, "rounds of TestOneDamageAnywhere")
	damageSeed   = flag.Uint64("damage-seed", 0, "seed of its first round")
)

const sector = disk.SectorSize

// TestOneDamageAnywhere damages one bit or one sector of one of a node's files, while three volumes have writes in the
// write cache and in their overlays. The node runs on, or has been stopped or killed.
func TestOneDamageAnywhere(t *testing.T) {
	outcomes := map[string]int{}
	for round := range uint64(*damageRounds) {
		inPool(t, 2, func(p *testPool) {
			r := &damageRound{testPool: p, seed: *damageSeed + round, random: rand.New(rand.NewPCG(*damageSeed+round, 1))}
			outcomes[r.run()]++
		})
		if t.Failed() {
			return
		}
	}
	for _, outcome := range slices.Sorted(maps.Keys(outcomes)) {
		t.Log(outcomes[outcome], outcome)
	}
	if *damageRounds > 100 && len(outcomes) < 5 {
		t.Error("the damage misses what matters")
	}
}

type damageRound struct {
	*testPool
	seed   uint64
	random *rand.Rand
	guests []*guest
	file   string // that was damaged
	what   string
}

// guest knows what its volume must hold.
type guest struct {
	id   string
	want []byte
	// unflushed marks the sectors that were written after the last flush that succeeded.
	unflushed []bool
	trouble   string
}

func (r *damageRound) fatalf(format string, args ...any) {
	r.Helper()
	r.Fatalf("seed %d, %s: %s", r.seed, r.what, fmt.Sprintf(format, args...))
}

// run returns what came of the damage.
func (r *damageRound) run() string {
	r.state.Settings.WriteCache.Bytes = nvcache.MinBytes
	data := content(1, 20)
	digest := r.importImage(data)
	for _, id := range []string{"a", "b", "c"} {
		r.create(0, pool.VolumeSpec{ID: id, Image: digest, Claim: "ns/" + id})
		r.guests = append(r.guests, &guest{id: id, want: slices.Clone(data), unflushed: make([]bool, len(data)/sector)})
	}
	r.work(r.random.IntN(120))

	state := []string{"running", "stopped", "killed"}[r.random.IntN(3)]
	switch synctest.Wait(); state {
	case "stopped":
		r.stop(0)
	case "killed":
		r.kill(0)
	}
	r.what = fmt.Sprintf("%s while %s", r.damage(), state)
	if state != "running" {
		r.restart()
	}
	for _, stop := range []func(int){r.kill, r.stop} {
		r.check()
		r.work(r.random.IntN(60))
		r.check()
		stop(0)
		r.restart()
	}
	r.check()
	return r.checkIsolation()
}

func (r *damageRound) restart() {
	r.start(0)
	r.apply()
}

// work makes random writes, trims and flushes. Only a flush may fail.
func (r *damageRound) work(operations int) {
	for range operations {
		g := r.guests[r.random.IntN(len(r.guests))]
		v, err := r.agents[0].Volume(g.id)
		if err != nil {
			continue
		}
		first := r.random.IntN(len(g.unflushed))
		n := 1 + r.random.IntN(min(24, len(g.unflushed)-first))
		part := g.want[first*sector:][:n*sector]
		switch roll := r.random.IntN(20); {
		case roll < 15:
			_, _ = rand.NewChaCha8([32]byte{byte(r.random.Uint32()), byte(r.random.Uint32())}).Read(part)
			err = v.WriteAt(r.Context(), part, int64(first*sector))
		case roll < 16:
			clear(part)
			err = v.Zero(r.Context(), int64(first*sector), int64(len(part)))
		case roll < 19:
			r.flush(g)
			continue
		default:
			time.Sleep(time.Second)
			continue
		}
		if err != nil {
			r.fatalf("a write to %s gives %v", g.id, err)
		}
		copy(g.unflushed[first:], slices.Repeat([]bool{true}, n))
	}
}

// flush first reads the volume, so that the agent knows of any loss. One in the write cache must then fail the flush.
// An overlay is the disk itself: a write that has reached it and decays there is no flush's fault.
func (r *damageRound) flush(g *guest) {
	failing, open := r.read(g)
	if !open {
		return
	}
	if err := r.volume(0, g.id).Flush(r.Context()); err != nil {
		g.trouble = "flushes fail"
		return
	}
	for _, at := range failing {
		if g.unflushed[at] && strings.HasPrefix(r.file, "write-cache") {
			r.fatalf("a flush of %s succeeds over the lost write to sector %d", g.id, at)
		}
	}
	clear(g.unflushed)
}

// read returns the sectors that fail, and requires all others to be right.
func (r *damageRound) read(g *guest) (failing []int, open bool) {
	v, err := r.agents[0].Volume(g.id)
	if err != nil {
		g.trouble = "the volume is refused"
		return nil, false
	}
	got := make([]byte, len(g.want))
	if v.ReadAt(r.Context(), got, 0) == nil && bytes.Equal(got, g.want) {
		return nil, true
	}
	for at := range g.unflushed {
		if err := v.ReadAt(r.Context(), got[:sector], int64(at*sector)); err != nil {
			failing = append(failing, at)
		} else if !bytes.Equal(got[:sector], g.want[at*sector:][:sector]) {
			r.fatalf("sector %d of %s is wrong", at, g.id)
		}
	}
	if g.trouble == "" {
		g.trouble = "reads fail"
	}
	return failing, true
}

func (r *damageRound) check() {
	for i, g := range r.guests {
		failing, _ := r.read(g)
		time.Sleep(time.Second)
		if status := r.agents[0].Report().Volumes[i]; len(failing) > 0 && status.Damage == "" {
			r.fatalf("sectors %v of %s fail, and its status says nothing", failing, g.id)
		}
		if r.random.IntN(2) == 0 {
			r.flush(g)
		}
	}
	if err := r.agents[0].Err(); err != nil {
		r.fatalf("the agent has failed: %v", err)
	}
}

// checkIsolation requires that no volume has suffered but the one that the file belongs to, or one at most for the write cache.
func (r *damageRound) checkIsolation() string {
	troubled := slices.DeleteFunc(slices.Clone(r.guests), func(g *guest) bool { return g.trouble == "" })
	kind, _, _ := strings.Cut(r.file, "/")
	if kind == "volumes" {
		kind = path.Base(r.file)
	}
	switch {
	case len(troubled) == 0:
		return kind + ": no harm"
	case len(troubled) > 1:
		r.fatalf("%s and %s both suffer: %s, %s", troubled[0].id, troubled[1].id, troubled[0].trouble, troubled[1].trouble)
	case !strings.HasPrefix(r.file, "write-cache") && path.Dir(r.file) != "volumes/"+troubled[0].id:
		r.fatalf("%s suffers: %s", troubled[0].id, troubled[0].trouble)
	}
	return kind + ": " + troubled[0].trouble
}

// pickFile favours the files that hold writes, which the many chunks would otherwise crowd out.
func (r *damageRound) pickFile() string {
	var files []string
	for folders := []string{"."}; len(folders) > 0; folders = folders[1:] {
		entries, err := r.disks[0].ReadDir(folders[0])
		r.ok(err)
		for _, e := range entries {
			switch name := path.Join(folders[0], e.Name); {
			case e.Dir:
				folders = append(folders, name)
			case e.Size == 0:
			case strings.HasPrefix(name, "write-cache"):
				files = append(files, slices.Repeat([]string{name}, 25)...)
			case strings.HasPrefix(e.Name, "overlay."):
				files = append(files, name, name, name, name, name)
			default:
				files = append(files, name)
			}
		}
	}
	return files[r.random.IntN(len(files))]
}

// damage spoils a sector, most often one that is in use, and says what it did.
func (r *damageRound) damage() string {
	r.file = r.pickFile()
	whole, err := disk.ReadFile(r.disks[0], r.file)
	r.ok(err)
	sectors := slices.Collect(slices.Chunk(whole, sector))
	pick := func() (at int) {
		for range 20 {
			if at = r.random.IntN(len(sectors)); bytes.Count(sectors[at], []byte{0}) < len(sectors[at]) {
				break
			}
		}
		return at
	}
	at := pick()
	bad, how := slices.Clone(sectors[at]), []string{"a bit", "a bit", "zeros", "noise", "a copy", "a neighbour's"}[r.random.IntN(6)]
	switch how {
	case "a bit":
		bad[r.random.IntN(min(len(bad), []int{64, sector}[r.random.IntN(2)]))] ^= 1 << r.random.IntN(8)
	case "zeros":
		clear(bad)
	case "noise":
		_, _ = rand.NewChaCha8([32]byte{byte(r.random.Uint32())}).Read(bad)
	case "a copy":
		copy(bad, sectors[pick()])
	case "a neighbour's": // the same sector of another volume's file, or else zeros
		clear(bad)
		if other, err := disk.ReadFile(r.disks[0], path.Join("volumes/b", path.Base(r.file))); err == nil && len(other) > at*sector {
			copy(bad, other[at*sector:])
		}
	}
	f, err := r.disks[0].Open(r.file)
	r.ok(err)
	_, err = f.WriteAt(bad, int64(at*sector))
	r.ok(err)
	r.ok(f.Close())
	return fmt.Sprintf("%s in sector %d of %s", how, at, r.file)
}
