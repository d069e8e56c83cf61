package placesim

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/paceline-io/paceline/pkg/placement"
)

// mixed returns n nodes of capacity 1 to 8.
func mixed(n int) (nodes []placement.Node) {
	for i := range n {
		nodes = append(nodes, placement.Node{Name: fmt.Sprint("node-", i), Capacity: uint64(i%8 + 1)})
	}
	return nodes
}

// The bounds are what each strategy is known for, with room for chance.
func TestEveryStrategyIsAsPublished(t *testing.T) {
	bounds := map[string]struct{ shareError, leastRatio, mostRatio float64 }{
		"sieve": {0.1, 0.9, 1.1}, "sieve-classic": {0.1, 1.3, 2.1}, "share": {0.25, 1.2, 2.3}, "cut-and-paste": {0.1, 0.9, 2.1},
		"nearest-neighbour": {0.3, 0.8, 1.2}, "two-choice": {0.01, 3, 100}, "rendezvous": {0.1, 0.9, 1.1},
	}
	for _, name := range Strategies() {
		for _, c := range []Change{{mixed(10), mixed(11), 1, 40_000}, {mixed(11), slices.Delete(mixed(11), 3, 4), 1, 40_000}} {
			r, err := Run(t.Context(), name, c)
			if b := bounds[name]; err != nil || r.MaxShareError > b.shareError || r.MovedRatio < b.leastRatio || r.MovedRatio > b.mostRatio {
				t.Errorf("%s, from %d nodes: share error %.3f, moved %.2f (%v)", name, len(c.From), r.MaxShareError, r.MovedRatio, err)
			}
		}
		// One node dwarfs the others, and all must hold a copy.
		nodes := append(mixed(2), placement.Node{Name: "vast", Capacity: 1 << 40})
		if r, err := Run(t.Context(), name, Change{nodes, nodes, 4, 20}); err != nil || r.Moved != 0 || r.MovedRatio != 1 || r.MaxShareError > 1e-9 || r.UsableShare > 1e-9 {
			t.Errorf("%s, with no change: %+v (%v)", name, r, err)
		}
	}
}

func TestParseNodes(t *testing.T) {
	got, err := ParseNodes("a=1, b = 2.5@east,", "c=1Ki,gone=0")
	if want := []placement.Node{{Name: "a", Capacity: 1000}, {Name: "b", Capacity: 2500, Zone: "east"}, {Name: "c", Capacity: 1024_000}}; err != nil || !slices.Equal(slices.Concat(got...), want) {
		t.Errorf("got %v (%v)", got, err)
	}
	for _, bad := range []string{"a", "a=", "a=-1", "a=one", "a=1e30", "a=1e999", "a=0.0001"} {
		if _, err := ParseNodes("ok=1," + bad); err == nil || !strings.Contains(err.Error(), `"`+bad+`"`) {
			t.Errorf("%s gives %v", bad, err)
		}
	}
}

func BenchmarkLocate(b *testing.B) {
	const objects = 1 << 20
	for _, s := range strategies {
		for _, n := range []int{10, 1000} {
			for _, copies := range []int{1, 2} {
				b.Run(fmt.Sprintf("%s/nodes=%d/copies=%d", s.name, n, copies), func(b *testing.B) {
					p, err := s.next(nil, mixed(n), copies, objects)
					if err != nil {
						b.Fatal(err)
					}
					b.ReportAllocs()
					dst := make([]string, 0, copies)
					for key := uint64(0); b.Loop(); key++ {
						p.Locate(dst, key%objects)
					}
				})
			}
		}
	}
}
