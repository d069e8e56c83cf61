package controllers

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/placement"
)

// wobble is the part of a node's capacity, as a divisor, by which its disk's size may change without a new epoch. Some
// file systems report a size that moves with what they hold.
const wobble = 50

// census is what a repository makes of the cluster's nodes.
type census struct {
	// selected holds the Nodes that the selector matches, whether or not they run an agent.
	selected map[string]bool
	// nodes is what the next layout is derived from.
	nodes []placement.Node
	// allReporting means that every node of the present layout has said how much it holds.
	allReporting bool
	// taken lists the selected nodes that belong to another repository.
	taken                            []string
	agents, compute, drained, failed int // among the selected
}

func takeCensus(repository *v1alpha1.ImageRepository, layout pool.Layout, selected []corev1.Node, storing labels.Selector, storageNodes []v1alpha1.StorageNode) census {
	c, zones, stores := census{selected: map[string]bool{}}, map[string]string{}, map[string]bool{}
	for i := range selected {
		c.selected[selected[i].Name] = true
		stores[selected[i].Name] = storing.Matches(labels.Set(selected[i].Labels))
		zones[selected[i].Name] = selected[i].Labels[repository.Spec.Placement.TopologyKey]
	}
	placed, reporting := placedCapacities(layout), 0
	for i := range storageNodes {
		node := &storageNodes[i]
		owner, capacity := node.Status.Repository, placed[node.Name]
		if capacity > 0 && owner == repository.Name && node.Status.Used != nil {
			reporting++
		}
		if !c.selected[node.Name] {
			continue
		}
		c.agents++

		// A node that has lost its status keeps its place until it has reported again.
		switch disk := bytesOf(node.Status.Capacity); {
		case owner != repository.Name && owner != "":
			c.taken = append(c.taken, fmt.Sprintf("%s (in %s)", node.Name, owner))
			continue
		case !stores[node.Name]:
			c.compute++
			continue
		case node.Spec.Drain:
			c.drained++
			continue
		case node.Status.Lost:
			continue
		// A share on a node that refuses the pool would hold up every import. A node that has one keeps it through a fault.
		case capacity == 0 && node.Status.Error != "":
			c.failed++
		case capacity == 0 && (node.Status.PoolID != layout.PoolID || node.Status.AwaySince != nil):
		case owner == "" || disk == 0:
		case node.Spec.Capacity != nil:
			capacity = node.Spec.Capacity.Value()
		case max(disk-capacity, capacity-disk) > capacity/wobble:
			capacity = disk
		}
		if capacity > 0 {
			c.nodes = append(c.nodes, placement.Node{Name: node.Name, Capacity: uint64(capacity), Zone: zones[node.Name]})
		}
	}
	c.allReporting = reporting == len(placed)
	slices.Sort(c.taken)
	return c
}

func (c census) conflict() *outcome {
	if len(c.taken) == 0 {
		return nil
	}
	return faulty.because("NodesTaken", "Other repositories hold %s of those selected: %s", count(len(c.taken), "node"), some(c.taken))
}

// whyEmpty tells an administrator where to look when no node can be placed on.
func (c census) whyEmpty() string {
	switch {
	case len(c.selected) == 0:
		return "spec.nodeSelector matches no Node"
	case c.agents == 0:
		return "no selected Node has a StorageNode, so check that the agents' DaemonSet runs there"
	case len(c.taken) == c.agents:
		return "every selected node belongs to another repository"
	case len(c.taken)+c.compute == c.agents:
		return "spec.storageNodeSelector matches none of those that run an agent"
	case len(c.taken)+c.compute+c.drained == c.agents:
		return "every node that it could use has spec.drain set"
	case c.failed > 0:
		return "an agent cannot take up the pool's state: see kubectl get storagenodes -o wide"
	default:
		return "no selected node has joined and reported its disk yet"
	}
}

// nodeSelector returns a repository's selector. Unlike elsewhere in Kubernetes, an absent one selects everything.
func nodeSelector(repository *v1alpha1.ImageRepository) (labels.Selector, error) {
	return metav1.LabelSelectorAsSelector(cmp.Or(repository.Spec.NodeSelector, &metav1.LabelSelector{}))
}

func placedCapacities(layout pool.Layout) map[string]int64 {
	capacities := map[string]int64{}
	if layout.Table != nil {
		for _, node := range layout.Table.Nodes() {
			capacities[node.Name] = int64(node.Capacity)
		}
	}
	return capacities
}

// working reports whether a node's agent has all that it needs to serve its repository.
func working(node *v1alpha1.StorageNode) bool {
	status := &node.Status
	return status.Address != "" && status.Certificate != "" && status.Epoch > 0 && status.Error == "" && status.AwaySince == nil
}

// inOtherPool reports whether a node's agent is known to work for a pool that is not the repository's.
func inOtherPool(node *v1alpha1.StorageNode, repository *v1alpha1.ImageRepository) bool {
	return repository != nil && repository.Status.PoolID != "" && node.Status.PoolID != "" && node.Status.PoolID != repository.Status.PoolID
}

func bytesOf(quantity *resource.Quantity) int64 {
	if quantity == nil {
		return 0
	}
	return quantity.Value()
}

// some lists the first few names.
func some(names []string) string {
	const named = 5
	if len(names) > named {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:named], ", "), len(names)-named)
	}
	return strings.Join(names, ", ")
}

func count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
