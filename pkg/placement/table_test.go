package placement

import (
	"bytes"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// sized returns nodes with the given capacities, in the order of their names.
func sized(capacities ...uint64) []Node {
	nodes := make([]Node, len(capacities))
	for i, capacity := range capacities {
		nodes[i] = Node{fmt.Sprintf("n%05d", i), capacity}
	}
	return nodes
}

// mixed returns n nodes of capacity 1 to 8 TiB.
func mixed(n int) []Node {
	capacities := make([]uint64, n)
	for i := range capacities {
		capacities[i] = uint64(i%8+1) << 40
	}
	return sized(capacities...)
}

// must is for calls whose input is valid by construction.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func sharesOf(nodes []Node) map[string]float64 {
	var total float64
	for _, node := range nodes {
		total += float64(node.Capacity)
	}
	shares := map[string]float64{}
	for _, node := range nodes {
		shares[node.Name] = float64(node.Capacity) / total
	}
	return shares
}

// movement returns the share of keys whose first node differs between two tables, and the least that it could be.
func movement(before, after *Table, keys uint64) (moved, least float64) {
	now := sharesOf(after.Nodes())
	for name, share := range sharesOf(before.Nodes()) {
		least += max(0, share-now[name])
	}
	var from, to []string
	for key := range keys {
		if from, to = before.Locate(from[:0], key, 1), after.Locate(to[:0], key, 1); from[0] != to[0] {
			moved++
		}
	}
	return moved / float64(keys), least
}

// noise is six standard deviations, and a few keys, for a share measured on so many keys.
func noise(share float64, keys uint64) float64 {
	return 6*math.Sqrt(share/float64(keys)) + 6/float64(keys)
}

func TestBadNodesAreRefused(t *testing.T) {
	valid := must(New(sized(1)))
	for want, nodes := range map[string][]Node{
		"at least one node":   nil,
		"empty name":          {{"a", 1}, {"", 1}},
		`"b" has no capacity`: {{"a", 1}, {"b", 0}},
		`"a" is listed twice`: {{"a", 1}, {"b", 1}, {"a", 2}},
		"more than the limit": mixed(maxNodes + 1),
	} {
		for _, derive := range []func([]Node) (*Table, error){New, valid.Update} {
			if _, err := derive(nodes); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want an error with %q", err, want)
			}
		}
	}
}

// history is a series of tables, each derived from the one before by a few joins, departures and resizes.
var history = rapid.Custom(func(t *rapid.T) []*Table {
	capacity := rapid.SampledFrom([]*rapid.Generator[uint64]{
		rapid.Uint64Range(1, 8),
		rapid.Uint64Range(1<<30, 1<<44),
		rapid.Uint64Min(1),
		rapid.SampledFrom([]uint64{1, math.MaxUint64}),
	}).Draw(t, "capacities")
	var nodes []Node
	tables := []*Table{{}}
	for step := range rapid.IntRange(1, 6).Draw(t, "steps") {
		for i := range rapid.IntRange(1, 12).Draw(t, "changes") {
			switch change, at := rapid.IntRange(0, 3).Draw(t, "change"), rapid.IntRange(0, 99).Draw(t, "at"); {
			case change <= 1 || len(nodes) == 0:
				nodes = append(nodes, Node{fmt.Sprintf("%d-%d-%d", at, step, i), capacity.Draw(t, "capacity")})
			case change == 2 && len(nodes) > 1:
				nodes = slices.Delete(nodes, at%len(nodes), at%len(nodes)+1)
			default:
				nodes[at%len(nodes)].Capacity = capacity.Draw(t, "capacity")
			}
		}
		tables = append(tables, must(tables[step].Update(nodes)))
	}
	return tables[1:]
})

func TestHistoriesKeepTheInvariants(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		for _, table := range history.Draw(t, "history") {
			// The shares that the ranges give, worked out without the table's own arithmetic.
			points, partial, total := map[string]float64{}, map[uint32]int{}, uint64(0)
			for _, s := range table.slots {
				points[table.members[s.owner].Name] += float64(s.used)
				total += s.used
				if s.used > 0 && s.used < table.width() {
					if partial[s.owner]++; partial[s.owner] > 1 {
						t.Fatalf("node %d uses two ranges in part", s.owner)
					}
				}
			}
			if total != 1<<63 || len(table.slots) < 2*len(table.members) {
				t.Fatalf("%d nodes cover %#x points in %d ranges", len(table.members), total, len(table.slots))
			}
			failed, fallback := math.Ldexp(1, -table.levels), table.members[table.fallback].Name
			shares := sharesOf(table.Nodes())
			for name, want := range shares {
				got := points[name] / (1 << 63) * (1 - failed)
				if name == fallback {
					got += failed
				}
				if math.Abs(got-want) > 1e-12 || want > 2.000001*shares[fallback] {
					t.Fatalf("%s has the share %g for a capacity of %g; the fall-back node has %g", name, got, want, shares[fallback])
				}
			}

			encoded := must(table.MarshalBinary())
			var decoded Table
			if err := decoded.UnmarshalBinary(encoded); err != nil || !reflect.DeepEqual(decoded.slots, table.slots) {
				t.Fatalf("the table does not survive its encoding: %v", err)
			}
			reversed := table.Nodes()
			slices.Reverse(reversed)
			if !bytes.Equal(must(must(decoded.Update(reversed)).MarshalBinary()), encoded) {
				t.Fatal("an update to the same nodes changed the table")
			}
		}
	})
}

func TestHistoriesMoveAtMostTwiceTheLeast(t *testing.T) {
	const keys = 4000
	rapid.Check(t, func(t *rapid.T) {
		tables := history.Draw(t, "history")
		for i, after := range tables[1:] {
			moved, least := movement(tables[i], after, keys)
			bound := 2*least + math.Ldexp(6, -tables[i].levels) // the second term pays for a new fall-back node or level
			if moved > bound+noise(bound, keys) {
				t.Fatalf("step %d moved %g of the keys where %g must move", i+1, moved, least)
			}
		}
	})
}

func TestOneChangeMovesLittle(t *testing.T) {
	nodes := mixed(20)
	doubled := slices.Clone(nodes)
	doubled[3].Capacity *= 2
	for _, c := range []struct {
		name          string
		before, after []Node
		ratio         float64
	}{
		{"join", nodes, append(mixed(20), Node{"new", 4 << 40}), 2.1},
		{"leave", nodes, nodes[:19], 2.1},
		{"double", nodes, doubled, 2.1},
		{"ranges are subdivided", mixed(16), append(mixed(16), Node{"new", 4 << 40}), 2.1},
		{"the fall-back node leaves", nodes, slices.Delete(mixed(20), 7, 8), 2.1},
		{"a node is replaced", nodes, append(mixed(19), Node{"new", nodes[19].Capacity}), 1.05},
	} {
		before := must(New(c.before))
		encoded := must(before.MarshalBinary())
		moved, least := movement(before, must(before.Update(c.after)), 200_000)
		t.Logf("%s: %.2f times the least", c.name, moved/least)
		if moved > c.ratio*least {
			t.Errorf("%s: moved %.4f of the keys where %.4f must move", c.name, moved, least)
		}
		if !bytes.Equal(must(before.MarshalBinary()), encoded) {
			t.Errorf("%s: the update changed the old table", c.name)
		}
	}
}

func TestFallbackIsHandedOverBeyondTwiceItsSize(t *testing.T) {
	table := must(New(sized(10, 9, 1)))
	for _, step := range []struct {
		nodes []Node
		want  string
	}{
		{sized(10, 20, 1), "n00000"},
		{sized(10, 21, 1), "n00001"},
		{sized(30, 21, 1), "n00001"},
		{sized(30, 21, 31)[2:], "n00002"},
	} {
		table = must(table.Update(step.nodes))
		if got := table.members[table.fallback].Name; got != step.want {
			t.Fatalf("with %v the fall-back node is %s, want %s", step.nodes, got, step.want)
		}
	}
}

func TestLevelsAndRangesGrowAndStay(t *testing.T) {
	small := must(New(mixed(1)))
	large := must(small.Update(mixed(maxNodes)))
	again := must(large.Update(mixed(1)))
	if large.levels <= small.levels || len(large.slots) != 2*maxNodes {
		t.Errorf("from %d levels to %d, with %d ranges", small.levels, large.levels, len(large.slots))
	}
	if again.levels != large.levels || again.rangeBits != large.rangeBits {
		t.Errorf("shrinking the pool left %d levels and %d range bits", again.levels, again.rangeBits)
	}
	for _, table := range []*Table{large, again} {
		if err := new(Table).UnmarshalBinary(must(table.MarshalBinary())); err != nil {
			t.Error(err)
		}
	}
}
