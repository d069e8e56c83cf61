package kubesync

import (
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/placement"
)

// returnPatience is ample for a live agent to create its StorageNode again, and for the operator to take it back.
const returnPatience = time.Minute

// departures follows the nodes that only the layout's previous table still names: their StorageNode is gone, or is not
// the repository's. The operator never calls such a node lost, and while agents wait for its answer they cannot call a
// chunk lost either.
type departures struct {
	since map[string]time.Time
	// due fires when the next of them is to be forgotten. It is nil if none is.
	due <-chan time.Time
}

// forget removes from addresses the nodes that have been gone for too long. One without a StorageNode is not waited for at
// all if the bucket has everything.
func (d *departures) forget(addresses map[string]string, v *view, repository *v1alpha1.ImageRepository, layout pool.Layout) {
	patience := returnPatience
	if lostAfter := repository.Spec.Rebalance.LostAfter; lostAfter != nil {
		patience = min(patience, lostAfter.Duration)
	}
	inBucket := meta.IsStatusConditionTrue(repository.Status.Conditions, v1alpha1.ConditionInObjectStore)
	before, now := d.since, time.Now()
	d.since, d.due = map[string]time.Time{}, nil
	if layout.Previous == nil {
		return
	}
	var waits []time.Duration
	placed := layout.Table.Nodes()
	for _, former := range layout.Previous.Nodes() {
		name := former.Name
		node := v.nodes.get("", name)
		if node != nil && node.Status.Repository == repository.Name ||
			slices.ContainsFunc(placed, func(n placement.Node) bool { return n.Name == name }) {
			continue
		}
		since, known := before[name]
		if !known {
			since = now
		}
		d.since[name] = since
		if wait := patience - now.Sub(since); wait > 0 && (node != nil || !inBucket) {
			waits = append(waits, wait)
		} else {
			delete(addresses, name)
		}
	}
	if len(waits) > 0 {
		d.due = time.After(slices.Min(waits))
	}
}
