package controllers

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"maps"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
)

// repositoryReconciler keeps a repository's pool ID, authority and placement.
type repositoryReconciler struct{ *operator }

// +kubebuilder:rbac:groups=paceline.io,resources=imagerepositories,verbs=list;watch
// +kubebuilder:rbac:groups=paceline.io,resources=imagerepositories/status,verbs=patch
// +kubebuilder:rbac:groups="",namespace=paceline-system,resources=configmaps,verbs=get;list;watch;create;update

func (r repositoryReconciler) register(manager ctrl.Manager) error {
	all := func(ctx context.Context, _ client.Object) []client.ObjectKey {
		return r.keys(ctx, &v1alpha1.ImageRepositoryList{})
	}
	type membership struct {
		Spec           v1alpha1.StorageNodeSpec
		Repository     string
		PoolID, Error  string
		Capacity, Used *resource.Quantity
		EpochReached   int64
		Working        bool
	}
	return ctrl.NewControllerManagedBy(manager).Named("imagerepository").
		Watches(&v1alpha1.ImageRepository{}, onChange(anything, namesake)).
		Watches(&corev1.ConfigMap{}, onChange(anything, all)).
		Watches(&corev1.Secret{}, onChange(anything, all)).
		Watches(nodeMetadata(), onChange(client.Object.GetLabels, all)).
		Watches(&v1alpha1.StorageNode{}, onChange(func(object client.Object) membership {
			n := object.(*v1alpha1.StorageNode)
			return membership{n.Spec, n.Status.Repository, n.Status.PoolID, n.Status.Error, n.Status.Capacity, n.Status.Used, n.Status.EpochReached, working(n)}
		}, all)).
		Complete(r)
}

type repositoryPass struct {
	*pass[*v1alpha1.ImageRepository]
	configMap corev1.ConfigMap // without a resource version until it exists
	placement kube.Placement
	census    census
}

func (r repositoryReconciler) Reconcile(ctx context.Context, request ctrl.Request) (ctrl.Result, error) {
	begun, err := begin(ctx, r.operator, request, &v1alpha1.ImageRepository{})
	if begun == nil {
		return ctrl.Result{}, err
	}
	p := &repositoryPass{pass: begun}
	return p.run(ctx, p.loadPlacement, p.ensureAuthority, p.countNodes, p.place, p.describePool, p.judge)
}

// loadPlacement reads past the cache, since each layout must derive from the latest. A table cannot be worked out
// again from the nodes, so one that is lost or unreadable is never replaced.
func (p *repositoryPass) loadPlacement(ctx context.Context) error {
	key := p.own(kube.PlacementName(p.object.Name))
	found, err := find(ctx, p.live, key, &p.configMap)
	switch {
	case err != nil:
		return err
	case found:
		if p.placement, err = kube.ReadPlacement(&p.configMap); err != nil {
			return stalled.because("LayoutUnreadable", "%v. Restore the ConfigMap: agents go on with the layout that they have", err)
		}
	case p.object.Status.Epoch > 0:
		return stalled.because("LayoutLost", "ConfigMap %s, which held epoch %d, is gone. Restore it: agents go on with the layout that they have",
			key, p.object.Status.Epoch)
	default:
		p.configMap.ObjectMeta = p.poolObject(key.Name, p.object.Name)
		p.placement.Layout = pool.NewLayout(cmp.Or(p.object.Status.PoolID, rand.Text()))
	}
	return nil
}

func (p *repositoryPass) ensureAuthority(ctx context.Context) error {
	authority, found, err := p.findAuthority(ctx, p.live, p.object.Name)
	if !found && err == nil {
		authority, err = p.createAuthority(ctx, p.object.Name, p.placement.Layout.PoolID)
		err = p.refusal("AuthorityNotSaved", err)
	}
	p.placement.Authority = authority.Certificate
	return err
}

func (p *repositoryPass) countNodes(ctx context.Context) error {
	selector, err := nodeSelector(p.object)
	if err != nil {
		return stalled.because("InvalidSelector", "spec.nodeSelector: %v", err)
	}
	var storageNodes v1alpha1.StorageNodeList
	if err := p.client.List(ctx, &storageNodes, shared); err != nil {
		return err
	}
	nodes := metav1.PartialObjectMetadataList{TypeMeta: metav1.TypeMeta{APIVersion: "v1", Kind: "NodeList"}}
	if err := p.client.List(ctx, &nodes, client.MatchingLabelsSelector{Selector: selector}, shared); err != nil {
		return err
	}
	p.census = takeCensus(p.object.Name, p.placement.Layout, nodes.Items, storageNodes.Items)
	p.setConflict(p.census.conflict())
	return nil
}

// place derives the next layout if one is due. The update fails if the ConfigMap has changed since it was read, so
// no epoch ever has two tables.
func (p *repositoryPass) place(ctx context.Context) error {
	layout, changed, err := p.placement.Layout.Next(p.census.capacities, int(p.object.Spec.Copies))
	if err != nil {
		return stalled.because("PlacementFailed", "%v", err)
	}
	p.placement.Layout = layout
	data, err := p.placement.Data()
	if err != nil || maps.Equal(data, p.configMap.Data) {
		return err
	}
	p.configMap.Data = data
	if p.configMap.ResourceVersion == "" {
		err = p.client.Create(ctx, &p.configMap)
	} else {
		err = p.client.Update(ctx, &p.configMap)
	}
	if err == nil && changed {
		p.announce(fine.because("NewEpoch", "Epoch %d places chunks on %s", layout.Epoch, count(len(p.census.capacities), "node")))
	}
	return p.refusal("PlacementNotSaved", err)
}

func (p *repositoryPass) describePool(context.Context) error {
	layout, status := p.placement.Layout, &p.object.Status
	status.PoolID, status.Epoch = layout.PoolID, int64(layout.Epoch)
	if layout.Table == nil {
		return nil
	}

	var capacity, used int64
	for _, member := range p.census.members {
		used += bytesOf(member.Status.Used)
	}
	placed, reached := layout.Table.Nodes(), 0
	for _, node := range placed {
		capacity += int64(node.Capacity)
		if member := p.census.members[node.Name]; member != nil && working(member) && member.Status.EpochReached >= status.Epoch {
			reached++
		}
	}
	status.Capacity, status.Used, status.Nodes = kube.Bytes(capacity), kube.Bytes(used), nil
	for _, node := range placed {
		status.Nodes = append(status.Nodes, v1alpha1.NodeShare{
			Name:     node.Name,
			Capacity: *kube.Bytes(int64(node.Capacity)),
			Share:    fmt.Sprintf("%.2f%%", 100*float64(node.Capacity)/float64(capacity)),
		})
	}

	status.Progress = fmt.Sprintf("%d/%d", reached, len(placed))
	if reached == len(placed) {
		p.set(v1alpha1.ConditionEpochReached, true, fine.because("AllCopiesPlaced", "Every node holds its copies"))
	} else {
		p.set(v1alpha1.ConditionEpochReached, false, waiting.because("Rebalancing", "%s nodes hold their copies", status.Progress))
	}
	return nil
}

func (p *repositoryPass) judge(context.Context) error {
	present, serving := 0, 0
	for _, node := range p.object.Status.Nodes {
		if member := p.census.members[node.Name]; member != nil && p.census.selected[node.Name] {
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
		return waiting.because("WaitingForAgents", "No agent has taken up the placement yet: see kubectl get storagenodes")
	case placed < copies:
		return fine.because("Placed", "Chunks are placed on %s, too few for %d copies", count(placed, "node"), copies)
	default:
		return fine.because("Placed", "Chunks are placed on %s", count(placed, "node"))
	}
}
