package placement

import (
	"fmt"
	"math"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// load returns, by node, the share of keys that have their copy number n (from 1) there.
func load(table *Table, n int, keys uint64) map[string]float64 {
	shares := map[string]float64{}
	var holders []string
	for key := range keys {
		holders = table.Locate(holders[:0], key, n)
		shares[holders[n-1]] += 1 / float64(keys)
	}
	return shares
}

func TestFirstCopiesFollowCapacity(t *testing.T) {
	const keys = 500_000
	// With three levels an eighth of all keys fall back, so a wrong adjustment would show.
	shallow := must(New(sized(1, 2, 5)))
	shallow.levels = 3
	for i, length := range shallow.adjustedLengths() {
		shallow.members[i].length, shallow.members[i].ranges = length, nil
	}
	shallow.assignRanges(new(Table))
	shallow.index()

	for _, table := range []*Table{
		must(New(mixed(20))),
		must(must(New(mixed(3))).Update(mixed(40)[2:])),
		must(New(sized(10, 10, 10, 10, 1))),
		must(New(sized(math.MaxUint64, math.MaxUint64, math.MaxUint64/2, 1))),
		shallow,
	} {
		got := load(table, 1, keys)
		for name, want := range sharesOf(table.Nodes()) {
			if math.Abs(got[name]-want) > noise(want, keys) {
				t.Errorf("of %d nodes, %s holds %.4f of the keys, want %.4f", len(table.members), name, got[name], want)
			}
		}
	}
}

func TestSecondCopiesFollowTheRemainingCapacity(t *testing.T) {
	const keys = 50_000
	// The first is settled by draws, the last by races, and the middle one by both.
	for _, nodes := range [][]Node{sized(10, 10, 10, 10, 1), sized(300, 1, 2, 5), sized(math.MaxUint64, 1, 2, 5)} {
		got := load(must(New(nodes)), 2, keys)
		want := map[string]float64{}
		for i, first := range nodes {
			for name, share := range sharesOf(slices.Delete(slices.Clone(nodes), i, i+1)) {
				want[name] += sharesOf(nodes)[first.Name] * share
			}
		}
		for name := range want {
			if math.Abs(got[name]-want[name]) > noise(want[name], keys) {
				t.Errorf("of %v, %s holds %.4f of the second copies, want %.4f", nodes, name, got[name], want[name])
			}
		}
	}
}

func TestCopiesAreDistinctAndStable(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		for _, table := range history.Draw(t, "history") {
			key, n := rapid.Uint64().Draw(t, "key"), len(table.members)
			all := table.Locate(nil, key, math.MaxInt)
			if sorted := slices.Sorted(slices.Values(all)); !slices.EqualFunc(sorted, table.Nodes(),
				func(name string, node Node) bool { return name == node.Name }) {
				t.Fatalf("got %v, want every node once", all)
			}
			// What dst holds already is kept, and does not count as chosen.
			copies := rapid.IntRange(-1, n).Draw(t, "copies")
			if got := table.Locate(all[:1:1], key, copies); got[0] != all[0] || !slices.Equal(got[1:], all[:max(copies, 0)]) {
				t.Fatalf("%d copies after %s are %v, but all are %v", copies, all[0], got, all)
			}
		}
	})
}

func TestZeroTableLocatesNothing(t *testing.T) {
	if got := new(Table).Locate(nil, 1, 2); len(got) != 0 {
		t.Errorf("got %v", got)
	}
}

func TestLocateAllocatesNothing(t *testing.T) {
	for _, nodes := range [][]Node{mixed(1000), sized(math.MaxUint64, 1, 1, 1)} {
		table, dst, key := must(New(nodes)), make([]string, 0, 3), uint64(0)
		if n := testing.AllocsPerRun(1000, func() { key++; table.Locate(dst, key, 3) }); n != 0 {
			t.Errorf("%v allocations with %d nodes", n, len(nodes))
		}
	}
}

func TestNegativeLog2(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		x := rapid.Uint64().Draw(t, "x")
		if got, want := float64(negativeLog2(x))/(1<<32), 64-math.Log2(float64(x|1)); got <= 0 || math.Abs(got-want) > 1e-9 {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}

func BenchmarkLocate(b *testing.B) {
	for _, n := range []int{10, 1000} {
		b.Run(fmt.Sprintf("nodes=%d", n), func(b *testing.B) {
			table, dst := must(New(mixed(n))), make([]string, 0, 1)
			for key := uint64(0); b.Loop(); key++ {
				table.Locate(dst, key, 1)
			}
		})
	}
}
