package controllers

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
)

const maxUnclaimed = 32

func (p *repositoryReconciliation) describeShares(context.Context) error {
	layout, status := p.placement.Layout, &p.object.Status
	status.PoolID, status.Epoch = layout.PoolID, int64(layout.Epoch)
	if layout.Table == nil {
		return nil
	}

	placed, fillable := layout.Table.Nodes(), layout.Table.Usable()
	var capacity, usable int64
	for i, node := range placed {
		capacity, usable = capacity+int64(node.Capacity), usable+int64(fillable[i])
	}
	status.Capacity, status.Usable, status.Nodes = kube.Bytes(capacity), kube.Bytes(usable>>20<<20), nil
	var oversized []string
	for i, node := range placed {
		status.Nodes = append(status.Nodes, v1alpha1.NodeShare{
			Name:     node.Name,
			Zone:     node.Zone,
			Capacity: *kube.Bytes(int64(node.Capacity)),
			Share:    fmt.Sprintf("%.2f%%", 100*float64(fillable[i])/float64(usable)),
		})
		if node.Capacity-fillable[i] > node.Capacity/wobble {
			oversized = append(oversized, node.Name)
		}
	}
	if len(oversized) == 0 {
		p.set(v1alpha1.ConditionFair, true, fine.because("Proportional", "Every node is filled in proportion to its capacity"))
	} else {
		p.set(v1alpha1.ConditionFair, false, waiting.because("CapacityUnusable",
			"Only %s of %s is usable: the other nodes have no room for the further copies of all that %s could hold",
			status.Usable, status.Capacity, some(oversized)))
	}
	return nil
}

func (p *repositoryReconciliation) describeProgress(context.Context) error {
	layout, status := p.placement.Layout, &p.object.Status
	if layout.Table == nil {
		return nil
	}
	var used int64
	var writes []v1alpha1.WriteCounts
	var left v1alpha1.RebalanceProgress
	for _, member := range p.serving() {
		used, writes = used+bytesOf(member.Status.Used), append(writes, member.Status.Writes)
		left.MissingCopies += member.Status.Rebalance.MissingCopies
		left.SurplusCopies += member.Status.Rebalance.SurplusCopies
	}
	reached := 0
	for _, node := range status.Nodes {
		if member := p.members[node.Name]; member != nil && working(member) && member.Status.EpochReached >= status.Epoch {
			reached++
		}
	}
	status.Writes = sumWrites(writes)
	status.Used, status.Rebalance, status.Progress = kube.Bytes(used), left, fmt.Sprintf("%d/%d", reached, len(status.Nodes))
	if reached == len(status.Nodes) {
		p.set(v1alpha1.ConditionEpochReached, true, fine.because("AllCopiesPlaced", "Every node holds its copies"))
	} else {
		p.set(v1alpha1.ConditionEpochReached, false, waiting.because("Rebalancing", "%s nodes hold their copies", status.Progress))
	}
	return nil
}

func (p *repositoryReconciliation) listUnclaimed(context.Context) error {
	byOrigin := map[string]v1alpha1.UnclaimedImage{}
	for _, member := range p.serving() {
		for _, img := range member.Status.UnclaimedImages {
			byOrigin[img.Origin] = img
		}
	}
	images := slices.SortedFunc(maps.Values(byOrigin), func(a, b v1alpha1.UnclaimedImage) int {
		return cmp.Or(strings.Compare(a.Namespace, b.Namespace), strings.Compare(a.Name, b.Name), strings.Compare(a.Origin, b.Origin))
	})
	p.object.Status.UnclaimedImages = images[:min(len(images), maxUnclaimed)]
	return nil
}

// serving returns the members whose reports describe the pool.
func (p *repositoryReconciliation) serving() []*v1alpha1.StorageNode {
	return slices.DeleteFunc(slices.Collect(maps.Values(p.members)), func(n *v1alpha1.StorageNode) bool {
		return n.Status.Lost || inOtherPool(n, p.object)
	})
}

func (p *repositoryReconciliation) summarize(context.Context) error {
	present, serving := 0, 0
	for _, node := range p.object.Status.Nodes {
		if member := p.members[node.Name]; member != nil && p.census.selected[node.Name] {
			present++
			if working(member) {
				serving++
			}
		}
	}
	switch placed, copies := len(p.object.Status.Nodes), int(p.object.Spec.Copies); {
	case present == 0:
		return faulty.because("NoNodes", "The repository has no nodes: %s", p.census.whyEmpty())
	case serving == 0:
		return waiting.because("WaitingForAgents", "No agent is serving the placement: see kubectl get storagenodes")
	case placed < copies:
		return fine.because("Placed", "Chunks are placed on %s, too few for %d copies", count(placed, "node"), copies)
	default:
		return fine.because("Placed", "Chunks are placed on %s", count(placed, "node"))
	}
}
