package kubesync

import (
	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/placement"
)

// storesNothing takes the operator's word that a node is a compute node, unless its agent has reported copies since.
func storesNothing(node *v1alpha1.StorageNode) bool {
	return node.Status.Role == v1alpha1.RoleCompute && node.Status.Used != nil && node.Status.Used.IsZero()
}

// computeNodesOf returns the members that have no copies, and to which the layout sends no reader. The layout may be ahead
// of the roles, since the two come through different watches.
func (v *view) computeNodesOf(addresses map[string]string, layout pool.Layout) map[string]bool {
	compute := map[string]bool{}
	for name := range addresses {
		if node := v.nodes.get("", name); node != nil && node.Status.Role == v1alpha1.RoleCompute {
			compute[name] = true
		}
	}
	for _, table := range []*placement.Table{layout.Table, layout.Previous} {
		if table == nil {
			continue
		}
		for _, node := range table.Nodes() {
			delete(compute, node.Name)
		}
	}
	if len(compute) == 0 {
		return nil // as in a state that was read from disk
	}
	return compute
}
