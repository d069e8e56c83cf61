package kubesync

import (
	"cmp"
	"context"
	"slices"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/client-go/tools/cache"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/placement"
)

// sourceKey is where the view keeps the hash of a DiskImage's source.
const sourceKey = "source"

// view holds the part of the cluster that a pool.State is made of. None of it changes when a node reports or an
// import makes progress.
type view struct {
	nodes        informerCache[v1alpha1.StorageNode]
	repositories informerCache[v1alpha1.ImageRepository]
	images       informerCache[v1alpha1.DiskImage]
	configMaps   informerCache[corev1.ConfigMap]
	changed      wake.Signal
	departures   departures
	// placement is decodedFrom, decoded.
	placement   kube.Placement
	decodedFrom *corev1.ConfigMap
}

func (l *Link) startView(ctx context.Context) *view {
	v := &view{changed: wake.NewSignal()}
	every := func(resource string) cache.ListerWatcher {
		return cache.NewListWatchFromClient(l.api.paceline, resource, metav1.NamespaceAll, fields.Everything())
	}
	v.nodes = startInformerCache(ctx, every(storageNodes), func(kept, whole *v1alpha1.StorageNode) {
		kept.Status.Repository, kept.Status.Address = whole.Status.Repository, whole.Status.Address
		kept.Status.Lost = whole.Status.Lost
		if storesNothing(whole) {
			kept.Status.Role, kept.Status.Used = whole.Status.Role, whole.Status.Used
		}
		if whole.Name == l.config.Node {
			kept.Spec.Capacity, kept.Status.Certificate = whole.Spec.Capacity, whole.Status.Certificate
		}
	}, sending[v1alpha1.StorageNode](v.changed))

	v.repositories = startInformerCache(ctx, every("imagerepositories"), func(kept, whole *v1alpha1.ImageRepository) {
		kept.Spec, kept.Status.LayoutWantedFrom = whole.Spec, whole.Status.LayoutWantedFrom
		if meta.IsStatusConditionTrue(whole.Status.Conditions, v1alpha1.ConditionInObjectStore) {
			kept.Status.Conditions = []metav1.Condition{{Type: v1alpha1.ConditionInObjectStore, Status: metav1.ConditionTrue}}
		}
	}, sending[v1alpha1.ImageRepository](v.changed))

	v.images = startInformerCache(ctx, every("diskimages"), func(kept, whole *v1alpha1.DiskImage) {
		kept.Spec, kept.Status.Digest, kept.Status.PoolID = whole.Spec, whole.Status.Digest, whole.Status.PoolID
		if kept.DeletionTimestamp = whole.DeletionTimestamp; whole.Status.Digest != "" {
			kept.Status.Origin, kept.Status.VirtualSize, kept.Status.StoredSize = whole.Status.Origin, whole.Status.VirtualSize, whole.Status.StoredSize
		}
		keepBucketRecord(kept, whole)
		// A URL may hold a tenant's secret. An informer may pass what was kept through here again.
		if kept.Spec.Source, kept.Annotations = (v1alpha1.ImageSource{}), whole.Annotations; whole.Spec.Source != kept.Spec.Source {
			kept.Annotations = map[string]string{sourceKey: kube.SourceHash(whole)}
		}
	}, sending[v1alpha1.DiskImage](v.changed))

	labelled := cache.NewFilteredListWatchFromClient(l.api.core, "configmaps", l.config.Namespace, func(o *metav1.ListOptions) {
		o.LabelSelector = kube.RepositoryLabel
	})
	v.configMaps = startInformerCache(ctx, labelled, func(kept, whole *corev1.ConfigMap) {
		kept.Data, kept.BinaryData = whole.Data, whole.BinaryData
	}, sending[corev1.ConfigMap](v.changed))
	return v
}

func sending[T any](signal wake.Signal) func(*T) { return func(*T) { signal.Send() } }

// awaitSync reports whether every cache had its list before ctx ended.
func (v *view) awaitSync(ctx context.Context) bool {
	for _, synced := range []<-chan struct{}{v.nodes.synced(), v.repositories.synced(), v.images.synced(), v.configMaps.synced()} {
		select {
		case <-synced:
		case <-ctx.Done():
			return false
		}
	}
	return true
}

// placementIn decodes a ConfigMap of the view's only once, and not again for each node that comes or goes.
func (v *view) placementIn(configMap *corev1.ConfigMap) (kube.Placement, error) {
	if configMap != v.decodedFrom {
		decoded, err := kube.ReadPlacement(configMap)
		if err != nil {
			return kube.Placement{}, err
		}
		v.placement, v.decodedFrom = decoded, configMap
	}
	return v.placement, nil
}

// limitOf returns the entry of pool.State.Limits for the agent's own node.
func (v *view) limitOf(node string) map[string]int64 {
	if self := v.nodes.get("", node); self != nil && self.Spec.Capacity != nil {
		return map[string]int64{node: self.Spec.Capacity.Value()}
	}
	return nil
}

// imagesOf returns the complete images of a repository, in a fixed order. An image that was imported into an earlier
// repository of the same name is not among them, since this pool has none of its chunks.
func (v *view) imagesOf(repository, poolID string) []pool.Image {
	var images []pool.Image
	for diskImage := range v.images.all() {
		if diskImage.Spec.Repository != repository || cmp.Or(diskImage.Status.PoolID, poolID) != poolID {
			continue
		}
		if img, complete := kube.Image(diskImage); complete {
			img.Source = diskImage.Annotations[sourceKey]
			images = append(images, img)
		}
	}
	slices.SortFunc(images, func(a, b pool.Image) int { return cmp.Compare(a.ID, b.ID) })
	return images
}

// addressesOf returns the addresses of a repository's nodes, and of the other nodes that the layout still sends
// readers to. If one of those has lost its StorageNode, it keeps the address that it had before: the agent is most
// likely still there, and about to create the object again. If this agent never knew that address, the entry is empty, so
// that the node is waited for all the same. A node that the operator has given up has no entry, so that nobody waits for
// it, and neither has one that this agent has given up within the layout's epoch.
func (v *view) addressesOf(repository string, layout pool.Layout, before pool.State) map[string]string {
	addresses, placed := map[string]string{}, map[string]bool{}
	for _, table := range []*placement.Table{layout.Table, layout.Previous} {
		if table == nil {
			continue
		}
		for _, node := range table.Nodes() {
			placed[node.Name] = true
			address, known := before.Addresses[node.Name]
			if known || before.Layout.Epoch != layout.Epoch {
				addresses[node.Name] = address
			}
		}
	}
	for node := range v.nodes.all() {
		if node.Status.Lost {
			delete(addresses, node.Name)
		} else if node.Status.Address != "" && (node.Status.Repository == repository || placed[node.Name]) {
			addresses[node.Name] = node.Status.Address
		}
	}
	return addresses
}
