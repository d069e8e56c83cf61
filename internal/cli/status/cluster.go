package status

import (
	"cmp"
	"context"
	"strconv"
	"strings"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube/catalog"
	"github.com/paceline-io/paceline/internal/kube/kubectl"
)

// OfCluster reads a cluster's repositories, nodes and images, in all namespaces.
func OfCluster(ctx context.Context, cluster *kubectl.Cluster) (Status, error) {
	var repositories v1alpha1.ImageRepositoryList
	var nodes v1alpha1.StorageNodeList
	var images v1alpha1.DiskImageList
	if err := cmp.Or(cluster.List(ctx, &repositories), cluster.List(ctx, &nodes), cluster.List(ctx, &images)); err != nil {
		return Status{}, kubectl.Explain(err)
	}

	s, byName := Status{Repositories: make([]Repository, len(repositories.Items))}, map[string]*Repository{}
	shares := map[[2]string]v1alpha1.NodeShare{}
	for i, r := range repositories.Items {
		state := "Pending"
		if ready := meta.FindStatusCondition(r.Status.Conditions, v1alpha1.ConditionReady); ready != nil {
			if state = ready.Reason; ready.Status == metav1.ConditionTrue {
				state = catalog.Ready
			}
		}
		s.Repositories[i] = Repository{
			Name: r.Name, State: state, Epoch: r.Status.Epoch, Copies: int(r.Spec.Copies), Nodes: []Node{}, Images: []Image{},
			Rebalancing: meta.IsStatusConditionFalse(r.Status.Conditions, v1alpha1.ConditionEpochReached) || r.Status.Rebalance != v1alpha1.RebalanceProgress{},
			ObjectStore: clusterObjectStore(&repositories.Items[i]),
		}
		if blocked := meta.FindStatusCondition(r.Status.Conditions, v1alpha1.ConditionCleanUpBlocked); blocked != nil {
			s.Repositories[i].CleanUpBlocked = blocked.Message
		}
		byName[r.Name] = &s.Repositories[i]
		for _, share := range r.Status.Nodes {
			shares[[2]string{r.Name, share.Name}] = share
		}
	}
	volumes := map[string]int{}
	for i, n := range nodes.Items {
		for _, v := range n.Status.Volumes {
			if v.Home == "" {
				volumes[v.Image]++
			}
		}
		node := clusterNode(&nodes.Items[i], shares[[2]string{n.Status.Repository, n.Name}])
		if r := byName[n.Status.Repository]; r != nil {
			r.Nodes = append(r.Nodes, node)
		} else {
			s.Unassigned = append(s.Unassigned, node)
		}
	}
	for i, img := range images.Items {
		if r := byName[img.Spec.Repository]; r != nil {
			r.Images = append(r.Images, Image{img.Namespace, catalog.Describe(&images.Items[i]), volumes[img.Namespace+"/"+img.Name]})
		}
	}
	return s, nil
}

func clusterNode(n *v1alpha1.StorageNode, share v1alpha1.NodeShare) Node {
	node := reportedNode(n.Name, n.Status.AgentStatus)
	node.Troubles, node.Compute = Troubles(n), n.Status.Role == v1alpha1.RoleCompute
	if ready := meta.FindStatusCondition(n.Status.Conditions, v1alpha1.ConditionReady); ready != nil {
		node.State = ready.Reason
	}
	if capacity := cmp.Or(n.Spec.Capacity, n.Status.Capacity); capacity != nil {
		node.CapacityBytes = capacity.Value()
	}
	if n.Status.Used != nil {
		node.UsedBytes = n.Status.Used.Value()
	}
	node.SharePercent, _ = strconv.ParseFloat(strings.TrimSuffix(share.Share, "%"), 64) // a node without a share has 0
	return node
}

// Troubles lists what is wrong with a node's agent.
func Troubles(n *v1alpha1.StorageNode) (troubles []string) {
	if ready := meta.FindStatusCondition(n.Status.Conditions, v1alpha1.ConditionReady); ready != nil && ready.Status != metav1.ConditionTrue {
		troubles = append(troubles, ready.Message)
	}
	if protected := meta.FindStatusCondition(n.Status.Conditions, v1alpha1.ConditionProtected); protected != nil && protected.Status != metav1.ConditionTrue {
		troubles = append(troubles, protected.Message)
	}
	return append(troubles, reportedTroubles(n.Status.AgentStatus)...)
}
