package placesim

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/paceline-io/paceline/pkg/placement"
)

// Nearest-neighbour and cut-and-paste are for equal nodes. Here a node stands for one of those for each unit of its
// capacity, the unit being the first nodes' greatest common divisor, or larger if that would make too many.

// freshUnits is how many units the first nodes have at most, and maxUnits how many they may come to have.
const (
	freshUnits = 1 << 13
	maxUnits   = 1 << 16
)

// unitsOf returns the unit, which is chosen if it is 0, and how many each node has.
func unitsOf(nodes []placement.Node, unit float64) (float64, map[string]int, error) {
	if unit == 0 {
		var divisor uint64
		for _, node := range nodes {
			for a := node.Capacity; a != 0; {
				divisor, a = a, divisor%a
			}
		}
		unit = max(float64(divisor), capacityOf(nodes)/freshUnits)
	}
	if capacityOf(nodes)/unit > maxUnits {
		return 0, nil, fmt.Errorf("a strategy for equal nodes would need more than %d of them to stand for these", maxUnits)
	}
	units := map[string]int{}
	for _, node := range nodes {
		units[node.Name] = max(1, int(math.Round(float64(node.Capacity)/unit)))
	}
	return unit, units, nil
}

// pointsPerUnit is the paper's k.
const pointsPerUnit = 64

// ring is the nearest-neighbour strategy, or consistent hashing: a key goes to the node with the nearest point.
type ring struct {
	unit   float64
	points []ringPoint // sorted
}

type ringPoint struct {
	at   uint64
	node string
}

func newRing(before picker, nodes []placement.Node) (picker, error) {
	earlier, _ := before.(ring)
	unit, units, err := unitsOf(nodes, earlier.unit)
	r := ring{unit: unit}
	for name, n := range units {
		for i := range uint64(n * pointsPerUnit) {
			r.points = append(r.points, ringPoint{hash(seedOf(name), i), name})
		}
	}
	slices.SortFunc(r.points, func(a, b ringPoint) int { return cmp.Compare(a.at, b.at) })
	return r, err
}

func (r ring) pick(point uint64) string {
	at, _ := slices.BinarySearchFunc(r.points, point, func(p ringPoint, point uint64) int { return cmp.Compare(p.at, point) })
	after, before := r.points[at%len(r.points)], r.points[(at+len(r.points)-1)%len(r.points)]
	if point-before.at < after.at-point {
		return before.node
	}
	return after.node
}

// cutAndPaste numbers its units. Each new one takes a slice from the top of every other's share, and the last takes the
// number of one that leaves.
type cutAndPaste struct {
	unit   float64
	owners []string
}

func newCutAndPaste(before picker, nodes []placement.Node) (picker, error) {
	earlier, _ := before.(cutAndPaste)
	unit, left, err := unitsOf(nodes, earlier.unit)
	owners := slices.Clone(earlier.owners)
	var vacant []int
	for number, name := range owners {
		if left[name] > 0 {
			left[name]--
		} else {
			vacant = append(vacant, number)
		}
	}
	for _, node := range nodes {
		for range left[node.Name] {
			if len(vacant) > 0 {
				owners[vacant[0]], vacant = node.Name, vacant[1:]
			} else {
				owners = append(owners, node.Name)
			}
		}
	}
	for _, number := range slices.Backward(vacant) {
		owners[number], owners = owners[len(owners)-1], owners[:len(owners)-1]
	}
	return cutAndPaste{unit, owners}, err
}

// pick replays only the steps at which the key moved.
func (c cutAndPaste) pick(point uint64) string {
	number, height := 1.0, fraction(point)
	for {
		next := max(math.Ceil(1/height), number+1)
		if next > float64(len(c.owners)) || height <= 0 {
			return c.owners[int(number)-1]
		}
		number, height = next, height-1/next+(next-1-number)/(next*(next-1))
	}
}
