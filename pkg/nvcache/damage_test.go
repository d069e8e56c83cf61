package nvcache

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/paceline-io/paceline/internal/testenv"
)

var (
	rounds    = flag.Int("rounds", 100, "how many rounds each seeded test runs")
	firstSeed = flag.Uint64("seed", 0, "the seed of the first round")
)

func eachSeed(t *testing.T, round func(t *testing.T, random *rand.Rand)) {
	for i := range uint64(*rounds) {
		seed := *firstSeed + i
		ok := t.Run(fmt.Sprint(seed), func(t *testing.T) {
			testenv.InVirtualTime(t, func(t *testing.T) { round(t, rand.New(rand.NewPCG(seed, 0))) })
		})
		if !ok {
			return
		}
	}
}

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

func randomSettings(random *rand.Rand) Settings {
	high := pick(random, 20, 90, 100, 100)
	return settings(pick[int64](random, MinBytes, 4*MinBytes), high, random.IntN(high+1), pick[int64](random, trackSize, 6<<10, 64<<10))
}

// damageRound is the life of a node that is damaged once.
type damageRound struct {
	*node
	random *rand.Rand
	victim *guest
	lost   map[int]bool // the victim's sectors that have ever failed
	// unflushed are those of them that were never flushed, and have not been written again.
	unflushed map[int]bool
}

func (d *damageRound) suffers(g *guest) {
	if d.victim != nil && d.victim != g {
		d.t.Fatalf("volumes %d and %d both suffer", d.victim.id[0], g.id[0])
	}
	d.victim = g
}

func (d *damageRound) read(g *guest, first, n int) {
	for _, at := range g.read(first, n) {
		d.suffers(g)
		if d.lost[at] = true; g.unflushed[at] {
			d.unflushed[at] = true
		}
	}
}

func (d *damageRound) flush(g *guest) {
	switch err := g.flush(); {
	case isDamage(err):
		d.suffers(g)
	case err != nil:
		d.t.Fatal(err)
	case g == d.victim && len(d.unflushed) > 0:
		d.t.Fatalf("a flush succeeded over the lost sectors %v", d.unflushed)
	}
}

func (d *damageRound) work(operations int) {
	for range operations {
		g, first, n := pick(d.random, d.guests...), d.random.IntN(200), 1+d.random.IntN(pick(d.random, 2, 16, 100))
		switch roll := d.random.IntN(20); {
		case g.volume == nil:
		case roll < 12:
			check(d.t, pick(d.random, g.write, g.write, g.write, g.write, g.zero)(first, n))
			if g == d.victim {
				maps.DeleteFunc(d.unflushed, func(at int, _ bool) bool { return at >= first && at < first+n })
			}
		case roll < 14:
			d.flush(g)
		case roll < 17:
			d.read(g, first, n)
		default:
			synctest.Wait()
		}
	}
}

// place returns a sector of one of the cache's files. Most are in use.
func (d *damageRound) place() (name string, off int64) {
	entries, err := d.memory.ReadDir(".")
	check(d.t, err)
	e, l := pick(d.random, entries...), d.cache.log
	switch roll := d.random.IntN(10); {
	case roll < 5 && l.used() > 0:
		off, _ = l.place(l.head.Load()-1-d.random.Int64N(pick(d.random, l.used(), min(l.used(), 8<<10))), 1)
		return logName, off &^ (sector - 1)
	case roll < 6:
		return logName, pick[int64](d.random, 0, blockSize, 2*blockSize, labelCopy)
	case strings.HasSuffix(e.Name, ".tmp"): // left by a kill
		return d.place()
	}
	return e.Name, d.random.Int64N(e.Size/sector) * sector
}

func (d *damageRound) damage() {
	synctest.Wait()
	name, off := d.place()
	p := make([]byte, sector)
	switch d.random.IntN(4) {
	case 0:
		copy(p, d.contents(name)[off:])
		p[d.random.IntN(sector)] ^= 1 << d.random.IntN(8)
	case 1:
		for i := range p {
			p[i] = byte(d.random.Uint32())
		}
	case 2:
		from, at := d.place()
		copy(p, d.contents(from)[at:])
	}
	d.overwrite(name, off, p)
}

// TestSingleDamage spoils one bit or sector of the cache's files in each round. No read may be wrong, no flush may succeed
// over a write that is known to be lost, and at most one volume may lose at most 4 KiB.
func TestSingleDamage(t *testing.T) {
	var losses int
	eachSeed(t, func(t *testing.T, random *rand.Rand) {
		d := &damageRound{node: newNode(t, randomSettings(random)), random: random, lost: map[int]bool{}, unflushed: map[int]bool{}}
		restart := func(attached ...*guest) {
			pick(random, d.stop, d.kill)()
			d.start(attached...)
		}
		d.work(random.IntN(80))
		if random.IntN(2) == 0 {
			restart(d.a, d.b) // which parks the third
			d.work(random.IntN(20))
		}
		moments[pick(random, slices.Sorted(maps.Keys(moments))...)](d.node, d.damage)
		for _, attached := range [][]*guest{d.guests[random.IntN(2):], d.guests} {
			d.work(random.IntN(pick(random, 3, 40)))
			restart(attached...)
		}
		for _, g := range d.guests {
			d.read(g, 0, guestSectors)
			d.flush(g)
		}
		if len(d.lost) > 8 {
			t.Fatalf("the sectors %v were lost", d.lost)
		}
		if g := d.victim; g != nil {
			losses++
			check(t, g.write(0, 300), d.cache.Configure(settings(2*MinBytes, 100, 100, trackSize)), g.flush())
			g.wantLost()
		}
	})
	if t.Logf("%d of %d rounds lost data", losses, *rounds); losses == 0 && *rounds >= 100 {
		t.Error("no damage reached any data")
	}
}
