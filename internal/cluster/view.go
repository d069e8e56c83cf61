package cluster

import (
	"cmp"
	"context"
	"slices"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/client-go/tools/cache"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/placement"
)

// view holds the part of the cluster that a pool.State is made of. None of it changes when a node reports or an
// import makes progress.
type view struct {
	nodes        mirror[v1alpha1.StorageNode]
	repositories mirror[v1alpha1.ImageRepository]
	images       mirror[v1alpha1.DiskImage]
	placements   mirror[corev1.ConfigMap]
	// changed holds a token if anything has changed since it was last taken.
	changed chan struct{}
}

func (l *Link) startView(ctx context.Context) *view {
	v := &view{changed: make(chan struct{}, 1)}
	every := func(resource string) cache.ListerWatcher {
		return cache.NewListWatchFromClient(l.api.paceline, resource, metav1.NamespaceAll, fields.Everything())
	}
	v.nodes = startMirror(ctx, every(storageNodes), func(kept, whole *v1alpha1.StorageNode) {
		kept.Status.Repository, kept.Status.Address = whole.Status.Repository, whole.Status.Address
		if whole.Name == l.config.Node {
			kept.Status.Certificate = whole.Status.Certificate
		}
	}, wake[v1alpha1.StorageNode](v.changed))

	v.repositories = startMirror(ctx, every("imagerepositories"), func(kept, whole *v1alpha1.ImageRepository) {
		kept.Spec = whole.Spec
	}, wake[v1alpha1.ImageRepository](v.changed))

	v.images = startMirror(ctx, every("diskimages"), func(kept, whole *v1alpha1.DiskImage) {
		kept.Spec, kept.Status.Digest, kept.Status.PoolID = whole.Spec, whole.Status.Digest, whole.Status.PoolID
		kept.Spec.Source = v1alpha1.ImageSource{} // a URL may hold a tenant's secret
	}, wake[v1alpha1.DiskImage](v.changed))

	labelled := cache.NewFilteredListWatchFromClient(l.api.core, "configmaps", l.config.Namespace, func(o *metav1.ListOptions) {
		o.LabelSelector = kube.RepositoryLabel
	})
	v.placements = startMirror(ctx, labelled, func(kept, whole *corev1.ConfigMap) {
		kept.Data = whole.Data
	}, wake[corev1.ConfigMap](v.changed))
	return v
}

func wake[T any](token chan<- struct{}) func(*T) {
	return func(*T) {
		select {
		case token <- struct{}{}:
		default:
		}
	}
}

// awaitSync reports whether every mirror had its list before ctx ended.
func (v *view) awaitSync(ctx context.Context) bool {
	for _, synced := range []<-chan struct{}{v.nodes.synced(), v.repositories.synced(), v.images.synced(), v.placements.synced()} {
		select {
		case <-synced:
		case <-ctx.Done():
			return false
		}
	}
	return true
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
			images = append(images, img)
		}
	}
	slices.SortFunc(images, func(a, b pool.Image) int { return cmp.Compare(a.ID, b.ID) })
	return images
}

// addressesOf returns the addresses of a repository's nodes, and of the other nodes that the layout still sends
// readers to. If one of those has lost its StorageNode, it keeps the address that it had before: the agent is most
// likely still there, and about to create the object again.
func (v *view) addressesOf(repository string, layout pool.Layout, before map[string]string) map[string]string {
	addresses, placed := map[string]string{}, map[string]bool{}
	for _, table := range []*placement.Table{layout.Table, layout.Previous} {
		if table == nil {
			continue
		}
		for _, node := range table.Nodes() {
			placed[node.Name] = true
			if address := before[node.Name]; address != "" {
				addresses[node.Name] = address
			}
		}
	}
	for node := range v.nodes.all() {
		if node.Status.Address != "" && (node.Status.Repository == repository || placed[node.Name]) {
			addresses[node.Name] = node.Status.Address
		}
	}
	return addresses
}
