package controllers

import (
	"cmp"
	"context"
	"crypto/rand"
	"maps"

	corev1 "k8s.io/api/core/v1"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/placement"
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
		Status         v1alpha1.StorageNodeStatus
		Working, InUse bool
	}
	return ctrl.NewControllerManagedBy(manager).Named("imagerepository").
		Watches(&v1alpha1.ImageRepository{}, onChange(anything, namesake)).
		Watches(&corev1.ConfigMap{}, onChange(anything, all)).
		Watches(&corev1.Secret{}, onChange(anything, all)).
		Watches(&v1alpha1.DiskImage{}, onChange(seenByRepository, repositoryOfImage)).
		Watches(&corev1.Node{}, onChange(client.Object.GetLabels, all)).
		Watches(&v1alpha1.StorageNode{}, onChange(func(object client.Object) membership {
			n := object.(*v1alpha1.StorageNode)
			m := membership{n.Spec, n.Status, working(n), len(n.Status.Imports)+len(n.Status.Volumes) > 0}
			m.Status.Observation, m.Status.WithdrawnImages = v1alpha1.Observation{}, nil
			m.Status.Imports, m.Status.Volumes, m.Status.Profiles, m.Status.Resets = nil, nil, nil, nil
			return m
		}, all)).
		Watches(&v1alpha1.StorageNode{}, onChange(rootsOf, func(ctx context.Context, n *v1alpha1.StorageNode) []client.ObjectKey { return all(ctx, n) })).
		Complete(r)
}

type repositoryReconciliation struct {
	*reconciliation[*v1alpha1.ImageRepository]
	configMap    corev1.ConfigMap // without a resource version until it exists
	placement    kube.Placement
	storageNodes []v1alpha1.StorageNode
	// members holds the StorageNodes that belong to the repository, those that are leaving included.
	members map[string]*v1alpha1.StorageNode
	census  census
	// takeoverRefusal says why the pool has another ID than spec.objectStore asks for.
	takeoverRefusal string
}

func (r repositoryReconciler) Reconcile(ctx context.Context, request ctrl.Request) (ctrl.Result, error) {
	begun, err := begin(ctx, r.operator, request, &v1alpha1.ImageRepository{})
	if begun == nil {
		return ctrl.Result{}, err
	}
	p := &repositoryReconciliation{reconciliation: begun}
	return p.run(ctx, p.renewRoots, p.loadPlacement, p.findMembers, p.recoverLayout, p.takeOverPool, p.ensureAuthority, p.countNodes, p.place,
		p.countComputeNodes, p.describeShares, p.describeProgress, p.listUnclaimed, p.describeObjectStore, p.summarize)
}

// loadPlacement reads past the cache, since each layout must derive from the latest. A table cannot be worked out
// again from the nodes, so one that is unreadable is never replaced.
func (p *repositoryReconciliation) loadPlacement(ctx context.Context) error {
	key := p.own(kube.PlacementName(p.object.Name))
	found, err := find(ctx, p.live, key, &p.configMap)
	switch {
	case err != nil:
		return err
	case found:
		if p.placement, err = kube.ReadPlacement(&p.configMap); err != nil {
			return stalled.because("LayoutUnreadable", "%v. Restore the ConfigMap, or delete it to have the agents' layout recovered", err)
		}
	default:
		p.configMap.ObjectMeta = p.poolObject(key.Name, p.object.Name)
		p.placement.Layout = pool.NewLayout(cmp.Or(p.object.Status.PoolID, rand.Text()))
	}
	return nil
}

func (p *repositoryReconciliation) findMembers(ctx context.Context) error {
	var storageNodes v1alpha1.StorageNodeList
	err := p.client.List(ctx, &storageNodes, shared)
	p.storageNodes, p.members = storageNodes.Items, map[string]*v1alpha1.StorageNode{}
	for i := range p.storageNodes {
		if node := &p.storageNodes[i]; node.Status.Repository == p.object.Name {
			p.members[node.Name] = node
		}
	}
	return err
}

func (p *repositoryReconciliation) ensureAuthority(ctx context.Context) error {
	authority, found, err := p.findAuthority(ctx, p.live, p.object.Name)
	if !found && err == nil {
		authority, err = p.createAuthority(ctx, p.object.Name, p.placement.Layout.PoolID)
		err = p.refusal("AuthorityNotSaved", err)
	}
	p.placement.Authority = authority.Certificate
	return err
}

func (p *repositoryReconciliation) countNodes(ctx context.Context) error {
	selector, err := nodeSelector(p.object)
	if err != nil {
		return stalled.because("InvalidSelector", "spec.nodeSelector: %v", err)
	}
	storing, err := storageSelector(p.object)
	if err != nil {
		return stalled.because("InvalidSelector", "spec.storageNodeSelector: %v", err)
	}
	var nodes corev1.NodeList
	if err := p.client.List(ctx, &nodes, client.MatchingLabelsSelector{Selector: selector}, shared); err != nil {
		return err
	}
	p.census = takeCensus(p.object, p.placement.Layout, nodes.Items, storing, p.storageNodes)
	p.setFault(v1alpha1.ConditionConflict, p.census.conflict())
	return nil
}

// place derives the next layout if one is due. The update fails if the ConfigMap has changed since it was read, so
// no epoch ever has two tables.
func (p *repositoryReconciliation) place(ctx context.Context) error {
	layout, changed, err := p.placement.Layout.Follow(pool.Plan{
		Nodes:   p.census.nodes,
		Options: placement.Options{Strategy: placement.Strategy(p.object.Spec.Placement.Strategy), Copies: int(p.object.Spec.Copies)},
		Afresh:  p.census.allReporting && !p.holdsData(),
	})
	if err != nil {
		return stalled.because("PlacementFailed", "%v", err)
	}
	p.placement.Layout = layout
	data, err := p.placement.Data()
	if err != nil || maps.Equal(data, p.configMap.Data) {
		return err
	}
	p.configMap.Data = data
	err = p.saveConfigMap(ctx, &p.configMap)
	if err == nil && changed {
		p.announce(fine.because("NewEpoch", "Epoch %d places chunks on %s", layout.Epoch, count(len(p.census.nodes), "node")))
	}
	return p.refusal("PlacementNotSaved", err)
}
