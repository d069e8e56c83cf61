package controllers

import (
	"cmp"
	"context"
	"errors"

	appsv1 "k8s.io/api/apps/v1"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/csi/attributes"
	"github.com/paceline-io/paceline/internal/kube"
)

// shared reads the cache's own objects in place of copies. They must not be changed.
const shared = client.UnsafeDisableDeepCopyOption(true)

// cacheOptions keeps the operator's memory in proportion to Paceline's objects, not to the cluster's.
func cacheOptions(namespace string) (cache.Options, error) {
	ours, err := labels.Parse(kube.RoleLabel)
	own := map[string]cache.Config{namespace: {}}
	return cache.Options{
		DefaultTransform: cache.TransformStripManagedFields(),
		ByObject: map[client.Object]cache.ByObject{
			&corev1.Secret{}:                {Namespaces: own},
			&corev1.ConfigMap{}:             {Namespaces: own},
			&corev1.Node{}:                  {Transform: trimNode},
			&corev1.Pod{}:                   {Label: ours, Transform: trimPod},
			&corev1.PersistentVolumeClaim{}: {Transform: trimClaim},
			&corev1.PersistentVolume{}:      {Transform: trimVolume},
			&batchv1.Job{}:                  {Label: ours},
			&appsv1.Deployment{}:            {Label: ours},
		},
	}, err
}

func trimPod(object any) (any, error) {
	if pod, ok := object.(*corev1.Pod); ok {
		pod.ManagedFields, pod.Annotations = nil, nil
		pod.Spec = corev1.PodSpec{NodeName: pod.Spec.NodeName}
	}
	return object, nil
}

// trimClaim keeps, of a claim that is not of a DiskImage, only what says whether and where it is about to get a volume.
func trimClaim(object any) (any, error) {
	claim, ok := object.(*corev1.PersistentVolumeClaim)
	if !ok {
		return object, nil
	}
	if claim.ManagedFields = nil; !populated(claim) {
		kept := &corev1.PersistentVolumeClaim{ObjectMeta: metav1.ObjectMeta{Namespace: claim.Namespace, Name: claim.Name, ResourceVersion: claim.ResourceVersion}}
		if kept.Spec.VolumeName = claim.Spec.VolumeName; claim.Spec.VolumeName == "" {
			kept.Annotations = map[string]string{selectedNode: claim.Annotations[selectedNode]}
			kept.Spec.StorageClassName, kept.Spec.DataSourceRef = claim.Spec.StorageClassName, claim.Spec.DataSourceRef
		}
		claim = kept
	}
	return claim, nil
}

// trimVolume keeps a PersistentVolume's name, and its source if that is Paceline.
func trimVolume(object any) (any, error) {
	pv, ok := object.(*corev1.PersistentVolume)
	if !ok {
		return object, nil
	}
	kept := &corev1.PersistentVolume{ObjectMeta: metav1.ObjectMeta{Name: pv.Name, ResourceVersion: pv.ResourceVersion}}
	if pv.Spec.CSI != nil && pv.Spec.CSI.Driver == attributes.Driver {
		kept.Spec.CSI = pv.Spec.CSI
	}
	return kept, nil
}

// The indexes of the caches.
const (
	byRepository = "repository" // StorageNodes and DiskImages
	byIdentity   = "identity"   // DiskImages, by UID, by digest and as awaitingAll says
	byImage      = "image"      // MultiDeployments and PersistentVolumes by the image's namespace/name, and StorageNodes by that of their volumes' images; pods by its UID
	byAgentNode  = "agentNode"  // the pods of agents that are ready
	byAwaited    = "awaited"    // unbound claims, by their image and by their class
	byRollout    = "rollout"    // MultiDeployments and pods
)

func (o *operator) addIndexes(ctx context.Context, indexer client.FieldIndexer) error {
	return errors.Join(
		index(ctx, indexer, byRepository, func(n *v1alpha1.StorageNode) []string { return []string{n.Status.Repository} }),
		index(ctx, indexer, byRepository, func(i *v1alpha1.DiskImage) []string { return []string{i.Spec.Repository} }),
		index(ctx, indexer, byIdentity, identitiesOf),
		index(ctx, indexer, byImage, func(d *v1alpha1.MultiDeployment) []string { return []string{imageKey(d).String()} }),
		index(ctx, indexer, byImage, func(p *corev1.Pod) []string { return []string{p.Labels[kube.ImageUIDLabel]} }),
		index(ctx, indexer, byImage, func(v *corev1.PersistentVolume) []string { return []string{imageOfVolume(v).String()} }),
		index(ctx, indexer, byImage, imagesInUse),
		index(ctx, indexer, byAwaited, awaitedBy),
		index(ctx, indexer, byAgentNode, func(p *corev1.Pod) []string { return []string{o.agentNode(p)} }),
		index(ctx, indexer, byRollout, func(d *v1alpha1.MultiDeployment) []string { return []string{d.Status.Rollout.ID} }),
		index(ctx, indexer, byRollout, func(p *corev1.Pod) []string { return []string{p.Labels[kube.RolloutLabel]} }),
	)
}

func index[T any, P pointer[T]](ctx context.Context, indexer client.FieldIndexer, name string, values func(P) []string) error {
	return indexer.IndexField(ctx, P(new(T)), name, func(object client.Object) []string { return values(object.(P)) })
}

// pointer is a pointer to a Kubernetes object of type T.
type pointer[T any] interface {
	*T
	client.Object
}

func imageKey(fleet *v1alpha1.MultiDeployment) client.ObjectKey {
	return client.ObjectKey{Namespace: cmp.Or(string(fleet.Spec.Image.Namespace), fleet.Namespace), Name: fleet.Spec.Image.Name}
}
