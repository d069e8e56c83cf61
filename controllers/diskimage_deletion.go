package controllers

import (
	"context"
	"slices"

	corev1 "k8s.io/api/core/v1"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
)

// +kubebuilder:rbac:groups=paceline.io,resources=diskimages,verbs=patch

func (p *imageReconciliation) delete(ctx context.Context) (ctrl.Result, error) {
	if !controllerutil.ContainsFinalizer(p.object, kube.ImageFinalizer) {
		return ctrl.Result{}, nil
	}
	return p.run(ctx, p.readUploadsWhileDeleting, p.awaitVolumes, p.writeTombstone, func(ctx context.Context) error {
		return client.IgnoreNotFound(p.edit(ctx, p.object, func() bool { return controllerutil.RemoveFinalizer(p.object, kube.ImageFinalizer) }))
	})
}

func withdrawnBy(node *v1alpha1.StorageNode) (uids []string) {
	for _, uid := range node.Status.WithdrawnImages {
		uids = append(uids, string(uid))
	}
	return uids
}

// deletedImageOf returns the image of a PersistentVolume if that is being deleted.
func (o *operator) deletedImageOf(ctx context.Context, pv *corev1.PersistentVolume) []client.ObjectKey {
	var diskImage v1alpha1.DiskImage
	if found, _ := find(ctx, o.client, imageOfVolume(pv), &diskImage, shared); !found || diskImage.DeletionTimestamp == nil {
		return nil
	}
	return []client.ObjectKey{imageOfVolume(pv)}
}

// awaitVolumes keeps an image while it has volumes or may have, also on nodes that are away or have left. A node's volumes
// and its word that there will be no more must come from one report, so the nodes are listed once.
func (p *imageReconciliation) awaitVolumes(ctx context.Context) error {
	if _, err := find(ctx, p.client, client.ObjectKey{Name: p.object.Spec.Repository}, &p.repository, shared); err != nil {
		return err
	}
	p.repository.Name = p.object.Spec.Repository // its pool may outlast it
	var nodes v1alpha1.StorageNodeList
	if err := p.client.List(ctx, &nodes, shared); err != nil {
		return err
	}
	var names []string
	for i := range nodes.Items {
		if slices.Contains(imagesInUse(&nodes.Items[i]), client.ObjectKeyFromObject(p.object).String()) {
			names = append(names, nodes.Items[i].Name)
		}
	}
	if len(names) == 0 {
		return p.awaitUnreported(ctx, nodes.Items)
	}
	slices.Sort(names)
	return waiting.because("InUse", "The image gets no new volumes, and is deleted once it has none left on %s", some(names))
}

// writeTombstone writes the tombstone, which is what lets agents delete the chunks. An import that never finished gets one too.
func (p *imageReconciliation) writeTombstone(ctx context.Context) error {
	repository := p.object.Spec.Repository
	exists, err := find(ctx, p.client, client.ObjectKey{Name: repository}, &p.repository, shared)
	if !exists && err == nil { // its pool may outlast it
		exists, err = find(ctx, p.client, p.own(kube.PlacementName(repository)), &corev1.ConfigMap{}, shared)
	}
	if !exists {
		return err
	}
	configMap, tombstones, err := p.tombstones(ctx)
	if err != nil {
		return err
	}
	more := tombstones.With(p.object.Status.Origin, string(p.object.UID))
	if slices.Equal(more, tombstones) {
		return nil
	}
	configMap.Data, configMap.BinaryData = kube.TombstonesData(more), nil // the repository's reconciler gathers new roots
	return p.refusal("TombstoneNotSaved", p.saveConfigMap(ctx, configMap))
}

// tombstones reads past the cache. The ConfigMap has no resource version if it does not exist.
func (p *imageReconciliation) tombstones(ctx context.Context) (*corev1.ConfigMap, pool.Tombstones, error) {
	repository := p.object.Spec.Repository
	configMap := &corev1.ConfigMap{ObjectMeta: p.poolObject(kube.TombstonesName(repository), repository)}
	if _, err := find(ctx, p.live, client.ObjectKeyFromObject(configMap), configMap); err != nil {
		return nil, nil, err
	}
	tombstones, err := kube.ReadTombstones(configMap)
	if err != nil {
		p.wakeIn(retryDelay)
		return nil, nil, faulty.because("TombstonesUnreadable", "%v", err)
	}
	return configMap, tombstones, nil
}
