package prefetch

import (
	"cmp"
	"slices"
)

const (
	// reach is how many chunks read-ahead looks to either side of a read.
	reach = 16
	// A neighbour is fetched if its chance of being read is at least loneChance, when a guess
	// never delays a read, and at least sharedChance when it always does.
	loneChance, sharedChance = 0.2, 0.8
	// Of a fleet of more than smallFleet, only the few in front guess. They can afford to be wrong more often, down to
	// a chance of leastChance, since all the others gain.
	smallFleet  = 16
	leastChance = 0.05
	// The prior counts as priorWeight reads. Experience fades by a factor for each read, so that it follows the last
	// few hundred.
	priorWeight = 8
	fading      = 1 - 1.0/256
	// backlogLimit bounds the guesses that wait. The oldest go first.
	backlogLimit = 256
)

// readAhead guesses at chunks that no other instance has read yet. File systems put what belongs together side by
// side, so for each distance it learns how often a read was followed, sooner or later, by a read that far away. It
// learns from every read, whether or not anything was fetched. So it widens along a sequential scan, stops for random
// reads, and starts again when they end.
type readAhead struct {
	// Both are indexed by distance + reach.
	tried, paid [2*reach + 1]float64
	backlog     []int64 // the last is next
}

// chance returns how likely the chunk at a distance from a read is to be read. Before any experience only the nearest
// are worthwhile, and forwards rather than backwards.
func (r *readAhead) chance(distance int64) float64 {
	prior := 0.5 / float64(distance)
	if distance < 0 {
		prior /= -2
	}
	return (r.paid[distance+reach] + prior*priorWeight) / (r.tried[distance+reach] + priorWeight)
}

// learn notes the first read of a chunk.
func (r *readAhead) learn(chunk int64, wasRead func(int64) bool) {
	for distance := int64(-reach); distance <= reach; distance++ {
		if distance == 0 {
			continue
		}
		tried, paid := &r.tried[distance+reach], &r.paid[distance+reach]
		*tried, *paid = *tried*fading, *paid*fading
		if !wasRead(chunk + distance) {
			*tried++
		}
		if wasRead(chunk - distance) {
			*paid++
		}
	}
}

// worthwhile returns the chance at which a guess is worth its fetch.
func worthwhile(contention float64, fleet int64) float64 {
	lone := max(leastChance, loneChance*smallFleet/float64(max(fleet, smallFleet)))
	return lone + (sharedChance-lone)*contention*contention
}

// guess puts a chunk's worthwhile neighbours in front of the backlog, the likeliest first.
func (r *readAhead) guess(chunk int64, worthwhile float64, wanted func(int64) bool) {
	start := len(r.backlog)
	for distance := int64(-reach); distance <= reach; distance++ {
		if distance != 0 && wanted(chunk+distance) && r.chance(distance) >= worthwhile {
			r.backlog = append(r.backlog, chunk+distance)
		}
	}
	slices.SortFunc(r.backlog[start:], func(a, b int64) int { return cmp.Compare(r.chance(a-chunk), r.chance(b-chunk)) })
	r.backlog = r.backlog[max(0, len(r.backlog)-backlogLimit):]
}

func (r *readAhead) next(wanted func(int64) bool) (chunk int64, ok bool) {
	for last := len(r.backlog) - 1; last >= 0; last-- {
		if chunk, r.backlog = r.backlog[last], r.backlog[:last]; wanted(chunk) {
			return chunk, true
		}
	}
	return 0, false
}
