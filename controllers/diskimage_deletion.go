package controllers

import (
	"context"
	"maps"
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
	return p.run(ctx, p.awaitVolumes, p.writeTombstone, func(ctx context.Context) error {
		return client.IgnoreNotFound(p.edit(ctx, p.object, func() bool { return controllerutil.RemoveFinalizer(p.object, kube.ImageFinalizer) }))
	})
}

// awaitVolumes keeps an image while it has volumes, also on nodes that are away or have left. One that an agent has yet
// to report is safe too, since sweeps ask the agents themselves.
func (p *imageReconciliation) awaitVolumes(ctx context.Context) error {
	var nodes v1alpha1.StorageNodeList
	err := p.client.List(ctx, &nodes, client.MatchingFields{byImage: client.ObjectKeyFromObject(p.object).String()}, shared)
	if err != nil || len(nodes.Items) == 0 {
		return err
	}
	var names []string
	for i := range nodes.Items {
		names = append(names, nodes.Items[i].Name)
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
	data := kube.TombstonesData(tombstones.With(p.object.Status.Origin, string(p.object.UID)))
	if maps.Equal(data, configMap.Data) {
		return nil
	}
	configMap.Data = data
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
