package controllers

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pki"
)

// agentLifetime is that of an agent's certificate. Half of it is how long agents outlast an absent operator.
const agentLifetime = 90 * 24 * time.Hour

// nodeReconciler gives a node its repository, its role, its certificate, its label and its marks. A reconcile costs the same whatever the
// number of nodes.
type nodeReconciler struct {
	*operator
	placements map[string]*knownPlacement // by repository; the controller has one worker
}

// knownPlacement is a ConfigMap decoded once for all nodes.
type knownPlacement struct {
	version string
	epoch   int64 // 0 if there is no readable layout
	placed  map[string]int64
}

// +kubebuilder:rbac:groups=paceline.io,resources=storagenodes,verbs=list;watch
// +kubebuilder:rbac:groups=paceline.io,resources=storagenodes/status,verbs=patch
// +kubebuilder:rbac:groups="",resources=nodes,verbs=list;watch;patch

func (r nodeReconciler) register(manager ctrl.Manager) error {
	all := func(ctx context.Context, _ client.Object) []client.ObjectKey {
		return r.keys(ctx, &v1alpha1.StorageNodeList{})
	}
	type progress struct {
		Generation, SettledEpoch int64
		InBucketSince            metav1.Time
		InBucket, BucketFails    bool
	}
	return ctrl.NewControllerManagedBy(manager).For(&v1alpha1.StorageNode{}).
		Watches(&corev1.Node{}, onChange(viewOfNode, func(ctx context.Context, node *corev1.Node) []client.ObjectKey { return namesake(ctx, node) })).
		Watches(&corev1.Pod{}, onChange(r.agentNode, func(_ context.Context, pod *corev1.Pod) []client.ObjectKey {
			if node := r.agentNode(pod); node != "" {
				return []client.ObjectKey{{Name: node}}
			}
			return nil
		})).
		Watches(&corev1.ConfigMap{}, onChange(layoutOf, all)).
		Watches(&corev1.Secret{}, onChange(anything, all)).
		Watches(&v1alpha1.ImageRepository{}, onChange(func(object client.Object) progress {
			repository := object.(*v1alpha1.ImageRepository)
			since := condition(repository, v1alpha1.ConditionInObjectStore).LastTransitionTime
			return progress{repository.Generation, settledEpoch(repository), since, inBucket(repository), objectStoreFails(repository)}
		}, all)).
		Complete(r)
}

type nodeReconciliation struct {
	*reconciliation[*v1alpha1.StorageNode]
	reconciler nodeReconciler
	node       *corev1.Node // nil if there is no such Node

	repository *v1alpha1.ImageRepository // nil if the node belongs to none
	placement  *knownPlacement
	leaving    bool
	// storesNothing says that the repository's storageNodeSelector leaves the node out, which may still have copies.
	storesNothing bool
	outage        bool // the node would be lost if most of the others were not away too
}

func (r nodeReconciler) Reconcile(ctx context.Context, request ctrl.Request) (ctrl.Result, error) {
	node := &corev1.Node{}
	if found, err := find(ctx, r.client, request.NamespacedName, node); err != nil {
		return ctrl.Result{}, err
	} else if !found {
		node = nil
	}
	begun, err := begin(ctx, r.operator, request, &v1alpha1.StorageNode{})
	switch {
	case err != nil:
		return ctrl.Result{}, err
	case begun == nil:
		if err = r.releaseNode(ctx, node); apierrors.IsConflict(err) {
			return ctrl.Result{RequeueAfter: batchDelay}, nil
		}
		return ctrl.Result{}, err
	case node == nil && isCompute(begun.object) && !holdsClaim(begun.object):
		return ctrl.Result{}, r.forgetNode(ctx, begun.object)
	}
	p := &nodeReconciliation{reconciliation: begun, reconciler: r, node: node}
	return p.run(ctx, p.replaceBrokenPods, p.assign, p.assignRole, p.watchPresence, p.moveClaims, p.describeRemoval, p.readTroubles,
		p.updateNode, p.certify, p.summarize)
}

// assign keeps a node in its repository while that selects it. A node that is no longer selected stays until the
// others hold its data, because they can fetch it only from a member, and until its volumes are gone, because only a
// member hears where their chunks move to.
func (p *nodeReconciliation) assign(ctx context.Context) error {
	var repositories v1alpha1.ImageRepositoryList
	if err := p.client.List(ctx, &repositories, shared); err != nil {
		return err
	}
	slices.SortFunc(repositories.Items, func(a, b v1alpha1.ImageRepository) int {
		return cmp.Or(a.CreationTimestamp.Compare(b.CreationTimestamp.Time), strings.Compare(a.Name, b.Name))
	})

	// The strongest claim wins, and among equals the oldest repository.
	const selects, selectsAndPlaces, owns = 1, 2, 3
	var selecting []string
	strongest := 0
	for i := range repositories.Items {
		repository := &repositories.Items[i]
		placement, err := p.reconciler.placement(ctx, repository.Name)
		if err != nil {
			return err
		}
		selected, claim := p.selectedBy(repository), 0
		if selected {
			selecting = append(selecting, repository.Name)
		}
		switch {
		case repository.Name == p.before.Status.Repository && (selected || p.needsPeers() || p.neededBy(repository, placement)):
			claim = owns
		case selected && placement.placed[p.object.Name] > 0:
			claim = selectsAndPlaces
		case selected:
			claim = selects
		}
		if claim > strongest {
			strongest, p.repository, p.placement, p.leaving = claim, repository, placement, !selected
		}
	}

	status := &p.object.Status
	if status.Repository = ""; p.repository != nil {
		status.Repository = p.repository.Name
	}
	if status.Repository != p.before.Status.Repository {
		status.Certificate = ""
	}
	var conflict *outcome
	if len(selecting) > 1 {
		conflict = faulty.because("SelectedByMany", "ImageRepositories %s all select the node, which belongs to %s",
			strings.Join(selecting, ", "), status.Repository)
	}
	if label := providedLabel(p.node); label != "" && p.repository != nil && label != status.Repository {
		conflict = faulty.because("WrongLabel", "The Node was given the label %s=%s, and belongs to ImageRepository %s", kube.RepositoryLabel, label, status.Repository)
	}
	p.setFault(v1alpha1.ConditionConflict, conflict)
	return nil
}

// selectedBy takes a selector that does not parse to select the repository's present members and no others.
func (p *nodeReconciliation) selectedBy(repository *v1alpha1.ImageRepository) bool {
	selector, err := nodeSelector(repository)
	if err != nil {
		return repository.Name == p.before.Status.Repository
	}
	return p.node != nil && selector.Matches(labels.Set(p.node.Labels))
}

// needsPeers reports whether the node is a volume's home, or may become one at any moment.
func (p *nodeReconciliation) needsPeers() bool {
	return slices.ContainsFunc(p.object.Status.Volumes, mayBeHome)
}

func layoutOf(configMap client.Object) [2]string {
	data := configMap.(*corev1.ConfigMap).Data
	return [2]string{data[kube.LayoutKey], data[kube.AuthorityKey]}
}

func (r nodeReconciler) placement(ctx context.Context, repository string) (*knownPlacement, error) {
	var configMap corev1.ConfigMap
	if found, err := find(ctx, r.client, r.own(kube.PlacementName(repository)), &configMap, shared); !found {
		delete(r.placements, repository)
		return &knownPlacement{}, err
	}
	known := r.placements[repository]
	if known == nil || known.version != configMap.ResourceVersion {
		known = &knownPlacement{version: configMap.ResourceVersion}
		if placement, err := kube.ReadPlacement(&configMap); err == nil { // the repository reports the error
			known.epoch, known.placed = int64(placement.Layout.Epoch), placedCapacities(placement.Layout)
		}
		r.placements[repository] = known
	}
	return known, nil
}

// certify signs the agent's request, for the name of its StorageNode whatever the request says.
func (p *nodeReconciliation) certify(ctx context.Context) error {
	status := &p.object.Status
	if p.repository == nil || status.CertificateRequest == "" {
		return nil
	}
	authority, err := p.authority(ctx, p.repository.Name)
	if err != nil {
		return err
	}
	holder, request := pki.Identity{Role: pki.Agent, Name: p.object.Name}, []byte(status.CertificateRequest)
	if renewAt, err := authority.RenewAt([]byte(status.Certificate), request, holder); err == nil && !p.reached(renewAt) {
		return nil
	}
	certificate, err := authority.Sign(request, holder, agentLifetime)
	if err != nil {
		return faulty.because("InvalidCertificateRequest", "status.certificateRequest: %v", err)
	}
	status.Certificate = string(certificate)
	p.wakeIn(agentLifetime / 2)
	return nil
}

func (p *nodeReconciliation) readTroubles(context.Context) error {
	var causes []string
	for _, trouble := range p.object.Status.Troubles {
		causes = append(causes, trouble.Task+": "+trouble.Error)
	}
	var v *outcome
	if len(causes) > 0 {
		v = faulty.because("UpkeepFailing", "The agent keeps failing at %s", strings.Join(causes, "; and at "))
	}
	p.setFault(v1alpha1.ConditionDegraded, v)
	return nil
}

func (p *nodeReconciliation) summarize(context.Context) error {
	status := &p.object.Status
	switch {
	case p.repository == nil || p.placement.epoch == 0 || isCompute(p.object):
		p.unset(v1alpha1.ConditionEpochReached)
	case status.EpochReached >= p.placement.epoch && status.Error == "":
		p.set(v1alpha1.ConditionEpochReached, true, fine.because("AllCopiesPlaced", "The node holds every copy placed on it"))
	default:
		p.set(v1alpha1.ConditionEpochReached, false, waiting.because("Rebalancing", "The node may lack copies that are placed on it"))
	}

	switch {
	case p.node == nil && (p.repository == nil || isCompute(p.object)):
		return faulty.because(nodeNotFound, "There is no Node of this name. If it is gone for good, delete this StorageNode")
	case p.repository == nil:
		return waiting.because("NotSelected", "No ImageRepository selects the node")
	case status.AwaySince != nil:
		return p.absence()
	case p.leaving:
		return waiting.because("Leaving", "ImageRepository %s no longer selects the node, and keeps it until other nodes hold its data and its volumes are gone", status.Repository)
	case status.Error != "":
		return faulty.because("AgentFailed", "%s", status.Error)
	case !working(p.object):
		return waiting.because("Joining", "The agent has not taken up the placement of ImageRepository %s yet", status.Repository)
	case !p.object.Spec.Drain && isCompute(p.object):
		return fine.because("Serving", "The node runs instances of ImageRepository %s, and stores nothing", status.Repository)
	case !p.object.Spec.Drain && !p.storesNothing:
		return fine.because("Serving", "The node serves ImageRepository %s", status.Repository)
	case p.neededBy(p.repository, p.placement):
		return fine.because("Draining", "The node is needed until other nodes hold its data. The last node in a placement stays there")
	default:
		return fine.because("Drained", "Other nodes hold every copy")
	}
}
