package controllers

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/pkg/image"
)

const maxProfiles = 32

// imageReconciler has an image imported, and gathers what the nodes know of it.
type imageReconciler struct{ *operator }

// +kubebuilder:rbac:groups=paceline.io,resources=diskimages,verbs=list;watch
// +kubebuilder:rbac:groups=paceline.io,resources=diskimages/status,verbs=patch
// +kubebuilder:rbac:groups=paceline.io,resources=diskimages/finalizers,verbs=update

func (r imageReconciler) register(manager ctrl.Manager) error {
	images := func(ctx context.Context, index string, values ...string) (keys []client.ObjectKey) {
		for _, value := range values {
			if value != "" {
				keys = append(keys, r.keys(ctx, &v1alpha1.DiskImageList{}, client.MatchingFields{index: value})...)
			}
		}
		return keys
	}
	labelled := func(ctx context.Context, object client.Object) []client.ObjectKey {
		return images(ctx, byIdentity, object.GetLabels()[kube.ImageUIDLabel])
	}
	type membership struct {
		Repository, PoolID, Address string
		Epoch                       int64
		Working, Lost               bool
	}
	return ctrl.NewControllerManagedBy(manager).Named("diskimage").
		Watches(&v1alpha1.DiskImage{}, onChange(anything, namesake)).
		Watches(&batchv1.Job{}, onChange(anything, labelled)).
		Watches(&corev1.Pod{}, onChange(anything, labelled)).
		Watches(&v1alpha1.ImageRepository{}, onChange(
			func(repository *v1alpha1.ImageRepository) []string {
				ready := condition(repository, v1alpha1.ConditionReady)
				return []string{
					repository.Status.PoolID, fmt.Sprint(repository.Status.Epoch), ready.Reason, ready.Message,
					fmt.Sprint(repository.Generation, objectStoreFails(repository)),
				}
			},
			func(ctx context.Context, repository *v1alpha1.ImageRepository) []client.ObjectKey {
				return images(ctx, byRepository, repository.Name)
			})).
		Watches(&v1alpha1.StorageNode{}, onChange(
			func(n *v1alpha1.StorageNode) membership {
				return membership{n.Status.Repository, n.Status.PoolID, n.Status.Address, n.Status.Epoch, working(n), n.Status.Lost}
			},
			func(ctx context.Context, n *v1alpha1.StorageNode) []client.ObjectKey {
				if isCompute(n) { // whose coming and going is nothing to most images
					return images(ctx, byIdentity, awaitingAll(n.Status.Repository))
				}
				return images(ctx, byRepository, n.Status.Repository)
			})).
		Watches(&v1alpha1.StorageNode{}, onChange(
			func(n *v1alpha1.StorageNode) v1alpha1.AgentStatus {
				return v1alpha1.AgentStatus{Imports: n.Status.Imports, Resets: n.Status.Resets, Profiles: n.Status.Profiles, Losses: n.Status.Losses}
			},
			func(ctx context.Context, n *v1alpha1.StorageNode) []client.ObjectKey {
				return images(ctx, byIdentity, imagesNamedBy(n)...)
			})).
		Watches(&v1alpha1.StorageNode{}, onChange(
			func(n *v1alpha1.StorageNode) v1alpha1.NodeObjectStore { return n.Status.ObjectStore },
			func(ctx context.Context, n *v1alpha1.StorageNode) []client.ObjectKey {
				return images(ctx, byIdentity, imagesInObjectStoreReport(n)...)
			})).
		Watches(&v1alpha1.StorageNode{}, onChange(imagesCalledBy, func(_ context.Context, n *v1alpha1.StorageNode) (keys []client.ObjectKey) {
			for _, key := range imagesCalledBy(n) {
				namespace, name, _ := strings.Cut(key, "/")
				keys = append(keys, client.ObjectKey{Namespace: namespace, Name: name})
			}
			return keys
		})).
		Watches(&v1alpha1.StorageNode{}, onChange(withdrawnBy, func(ctx context.Context, n *v1alpha1.StorageNode) []client.ObjectKey {
			return images(ctx, byIdentity, withdrawnBy(n)...)
		})).
		Watches(&corev1.PersistentVolume{}, onChange(imageOfVolume, r.deletedImageOf)).
		Complete(r)
}

// imagesNamedBy returns the UIDs and digests in a node's report.
func imagesNamedBy(node *v1alpha1.StorageNode) (identities []string) {
	for _, i := range node.Status.Imports {
		identities = append(identities, string(i.ImageUID))
	}
	for _, r := range node.Status.Resets {
		identities = append(identities, string(r.ImageUID))
	}
	for _, p := range node.Status.Profiles {
		identities = append(identities, p.Digest)
	}
	for _, l := range node.Status.Losses {
		identities = append(identities, l.Digest)
	}
	return identities
}

// imagesInUse returns the namespace/name of each image that a node has a volume of.
func imagesInUse(node *v1alpha1.StorageNode) (keys []string) {
	for _, volume := range node.Status.Volumes {
		if !vanished(node, volume) {
			keys = append(keys, volume.Image)
		}
	}
	slices.Sort(keys)
	return slices.Compact(keys)
}

// imagesCalledBy adds those of the images that it finds unclaimed.
func imagesCalledBy(node *v1alpha1.StorageNode) []string {
	keys := imagesInUse(node)
	for _, img := range node.Status.UnclaimedImages {
		keys = append(keys, img.Namespace+"/"+img.Name)
	}
	return keys
}

type imageReconciliation struct {
	*reconciliation[*v1alpha1.DiskImage]
	repository v1alpha1.ImageRepository
	nodes      []v1alpha1.StorageNode // the repository's, but for those that are lost or hold on to another pool
	damaged    bool                   // every copy of some chunk is gone
	awaited    *outcome               // nil unless a new image has yet to reach the bucket

	job  *batchv1.Job // nil if there is none
	pods []corev1.Pod // the Job's, newest first
}

func (r imageReconciler) Reconcile(ctx context.Context, request ctrl.Request) (ctrl.Result, error) {
	object := &v1alpha1.DiskImage{}
	if found, err := find(ctx, r.client, request.NamespacedName, object); !found {
		return ctrl.Result{}, err
	}
	if object.DeletionTimestamp != nil {
		return (&imageReconciliation{reconciliation: newReconciliation(r.operator, object)}).delete(ctx)
	}
	err := r.edit(ctx, object, func() bool { return controllerutil.AddFinalizer(object, kube.ImageFinalizer) })
	if apierrors.IsConflict(err) || apierrors.IsNotFound(err) {
		return ctrl.Result{}, nil // the change that was in the way brings another reconcile
	} else if err != nil {
		return ctrl.Result{}, err
	}
	p := &imageReconciliation{reconciliation: newReconciliation(r.operator, object)}
	object.Status.ExporterImage = r.ImporterImage
	return p.run(ctx, p.collectClone, p.findRepository, p.reclaim, p.readImports, p.readUploads, p.readLosses, p.readProfiles, p.readResets,
		p.findJob, p.readWarnings, p.retireJob, p.checkSourceSecret, p.needNodes, p.awaitSearch, p.commit, p.adopt, p.runImport,
		p.awaitObjectStore, p.summarize)
}

func (p *imageReconciliation) findRepository(ctx context.Context) error {
	name := p.object.Spec.Repository
	if found, err := find(ctx, p.client, client.ObjectKey{Name: name}, &p.repository, shared); err != nil {
		return err
	} else if !found {
		return faulty.because("RepositoryNotFound", "ImageRepository %s does not exist", name)
	}
	if status, poolID := &p.object.Status, p.repository.Status.PoolID; status.PoolID != "" && poolID != "" && status.PoolID != poolID {
		cut := status.Cut
		if *status = (v1alpha1.DiskImageStatus{Observation: status.Observation}); kube.VolumeHandle(p.object) != "" {
			status.Cut = cut // a snapshot is of that moment or of none
		}
		return faulty.because("PoolReplaced", "ImageRepository %s is a new pool, so the image is imported again", name)
	}

	var nodes v1alpha1.StorageNodeList
	if err := p.client.List(ctx, &nodes, client.MatchingFields{byRepository: name}, shared); err != nil {
		return err
	}
	p.nodes = slices.DeleteFunc(nodes.Items, func(n v1alpha1.StorageNode) bool {
		return n.Status.Lost || n.Status.Error != "" && inOtherPool(&n, &p.repository)
	})
	return nil
}

// readImports is the only source of an image's digest and sizes. An agent reports a digest once it has hashed every
// chunk itself and every copy is durable.
func (p *imageReconciliation) readImports(context.Context) error {
	status := &p.object.Status
	if status.Digest != "" || p.repository.Status.PoolID == "" {
		return nil
	}
	var furthest v1alpha1.NodeImport
	for i := range p.nodes {
		for _, report := range p.nodes[i].Status.Imports {
			if report.ImageUID != p.object.UID || p.nodes[i].Status.Error != "" {
				continue
			}
			if digest, err := image.ParseDigest(report.Digest); err == nil && !digest.IsZero() {
				p.stored(digest.String(), report.VirtualBytes, report.StoredBytes)
				return nil
			}
			if report.DoneBytes >= furthest.DoneBytes {
				furthest = report
			}
		}
	}
	if status.Progress, status.VirtualSize = "", nil; furthest.VirtualBytes > 0 {
		status.VirtualSize = kube.Bytes(furthest.VirtualBytes)
		status.Progress = fmt.Sprintf("%d%%", min(99, int(100*float64(furthest.DoneBytes)/float64(furthest.VirtualBytes))))
	}
	return nil
}

// readProfiles takes the fullest copy of each profile. Another tenant's image may have the same digest, so only
// namespaces that may use this one are listed.
func (p *imageReconciliation) readProfiles(context.Context) error {
	known, _ := kube.Image(p.object)
	fullest := map[client.ObjectKey]v1alpha1.Profile{}
	order := func(a, b v1alpha1.Profile) int {
		return cmp.Or(cmp.Compare(b.Instances, a.Instances), cmp.Compare(b.Chunks, a.Chunks),
			strings.Compare(a.Namespace, b.Namespace), strings.Compare(a.Name, b.Name))
	}
	for i := range p.nodes {
		for _, profile := range p.nodes[i].Status.Profiles {
			if profile.Digest != p.object.Status.Digest || !known.UsableFrom(profile.Namespace) {
				continue
			}
			key := client.ObjectKey{Namespace: profile.Namespace, Name: profile.Name}
			if other, seen := fullest[key]; !seen || order(profile.Profile, other) < 0 {
				fullest[key] = profile.Profile
			}
		}
	}
	profiles := slices.SortedFunc(maps.Values(fullest), order)
	p.object.Status.Profiles = profiles[:min(len(profiles), maxProfiles)]
	return nil
}

// readResets acknowledges each reset once every node has carried it out.
func (p *imageReconciliation) readResets(context.Context) error {
	wanted, status := p.object.Spec.Reset, &p.object.Status
	if wanted == status.Reset || len(p.nodes) == 0 {
		return nil
	}
	caches, profiles := true, true
	for i := range p.nodes {
		if isCompute(&p.nodes[i]) && !working(&p.nodes[i]) { // it does so if it ever serves again
			continue
		}
		var done v1alpha1.Reset
		for _, reset := range p.nodes[i].Status.Resets {
			if reset.ImageUID == p.object.UID {
				done = reset.Reset
			}
		}
		caches, profiles = caches && done.Caches == wanted.Caches, profiles && done.Profiles == wanted.Profiles
	}
	if caches && status.Reset.Caches != wanted.Caches {
		status.Reset.Caches = wanted.Caches
		p.announce(fine.because("CachesEmptied", "Every node has emptied its cache of the image"))
	}
	if profiles && status.Reset.Profiles != wanted.Profiles {
		status.Reset.Profiles = wanted.Profiles
		p.announce(fine.because("ProfilesReset", "Every node has deleted the image's profiles"))
	}
	return nil
}

// needNodes holds back an import until the repository is Ready. An imported image is held back only by a repository
// without nodes: agents go on serving it through the repository's other faults.
func (p *imageReconciliation) needNodes(context.Context) error {
	switch ready := condition(&p.repository, v1alpha1.ConditionReady); {
	case ready.Reason == "NoNodes":
		return faulty.because("RepositoryHasNoNodes", "ImageRepository %s: %s", p.repository.Name, ready.Message)
	case p.needsImport() && !holds(&p.repository, v1alpha1.ConditionReady):
		return waiting.because("WaitingForRepository", "ImageRepository %s is not Ready: %s", p.repository.Name,
			cmp.Or(ready.Message, "it is new"))
	}
	return nil
}

// summarize gives the importer a moment to end, so that whoever waits for Ready finds its warnings.
func (p *imageReconciliation) summarize(context.Context) error {
	if slices.ContainsFunc(p.pods, unfinished) && !p.reached(p.object.Status.ImportedAt.Add(warningsPause)) {
		return waiting.because("Importing", "The image is stored, and Job %s is ending", p.job.Name)
	}
	return fine.because("Imported", "The image is stored in ImageRepository %s", p.repository.Name)
}
