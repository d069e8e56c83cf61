package controllers

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/utils/ptr"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/csi/attributes"
	"github.com/paceline-io/paceline/internal/csi/csiplugin"
	"github.com/paceline-io/paceline/internal/kube"
)

const (
	// The scheduler sets selectedNode on a claim once it has placed its pod, and places that anew if it is removed.
	selectedNode = "volume.kubernetes.io/selected-node"
	// provisionedBy and provisionerFinalizer leave the deletion of a PersistentVolume to the stock provisioner.
	provisionedBy        = "pv.kubernetes.io/provisioned-by"
	provisionerFinalizer = "external-provisioner.volume.kubernetes.io/finalizer"

	claimWorkers = 16
	claimTimeout = 30 * time.Second
	// claimRetry is the pause after an agent could not make a volume. A pod is waiting for it.
	claimRetry = 2 * time.Second
)

// claimReconciler is the populator of claims whose data source is a DiskImage, which the stock provisioner leaves
// alone. There is nothing to copy, so it needs no second claim: it has the volume made, and creates the
// PersistentVolume for it.
type claimReconciler struct{ *operator }

// +kubebuilder:rbac:groups="",resources=persistentvolumeclaims,verbs=patch

func (r claimReconciler) register(manager ctrl.Manager) error {
	waiting := func(ctx context.Context, name string) []client.ObjectKey {
		return r.keys(ctx, &corev1.PersistentVolumeClaimList{}, client.MatchingFields{byAwaited: name})
	}
	return ctrl.NewControllerManagedBy(manager).Named("claim").For(&corev1.PersistentVolumeClaim{}).
		WithOptions(controller.Options{MaxConcurrentReconciles: claimWorkers}).
		Watches(&v1alpha1.DiskImage{}, onChange(
			func(i *v1alpha1.DiskImage) []string {
				return append([]string{i.Status.Digest, strconv.FormatBool(kube.Durable(i))}, i.Spec.SharedWith...)
			},
			func(ctx context.Context, i *v1alpha1.DiskImage) []client.ObjectKey {
				return waiting(ctx, "image/"+i.Name)
			})).
		Watches(&storagev1.StorageClass{}, onChange(anything, func(ctx context.Context, class client.Object) []client.ObjectKey {
			return waiting(ctx, "class/"+class.GetName())
		})).
		Complete(r)
}

func populated(claim *corev1.PersistentVolumeClaim) bool {
	source := claim.Spec.DataSourceRef
	return source != nil && ptr.Deref(source.APIGroup, "") == v1alpha1.GroupVersion.Group && source.Kind == "DiskImage"
}

// awaitedBy names the class of an unbound claim, and the image that it is to be populated from.
func awaitedBy(claim *corev1.PersistentVolumeClaim) []string {
	if claim.Spec.VolumeName != "" {
		return nil
	}
	names := []string{"class/" + ptr.Deref(claim.Spec.StorageClassName, "")}
	if populated(claim) {
		names = append(names, "image/"+claim.Spec.DataSourceRef.Name)
	}
	return names
}

func volumeName(claim *corev1.PersistentVolumeClaim) string { return "pvc-" + string(claim.UID) }

func (r claimReconciler) Reconcile(ctx context.Context, request ctrl.Request) (ctrl.Result, error) {
	ctx, cancel := context.WithTimeout(ctx, claimTimeout)
	defer cancel()
	claim := &corev1.PersistentVolumeClaim{}
	if found, err := find(ctx, r.client, request.NamespacedName, claim); !found || !populated(claim) {
		return ctrl.Result{}, err
	}
	var err error
	if claim.DeletionTimestamp == nil && claim.Spec.VolumeName == "" {
		err = r.populate(ctx, claim)
	} else {
		err = r.release(ctx, claim)
	}

	refusal, isStatus := status.FromError(err)
	switch {
	case err == nil || apierrors.IsConflict(err) || apierrors.IsNotFound(err): // the change in the way brings another reconcile
		return ctrl.Result{}, nil
	case !isStatus:
		return ctrl.Result{}, err
	}
	// Events that differ only in their text are folded into the first, so the action tells the causes apart.
	r.events.Eventf(claim, nil, corev1.EventTypeWarning, "ProvisioningFailed", "Populate-"+hash(refusal.Message()), "%s", kube.Line(refusal.Message(), maxMessage))
	if refusal.Code() == codes.Unavailable && controllerutil.ContainsFinalizer(claim, kube.ClaimFinalizer) {
		return ctrl.Result{RequeueAfter: claimRetry}, nil
	}
	return ctrl.Result{}, nil
}

func (r claimReconciler) populate(ctx context.Context, claim *corev1.PersistentVolumeClaim) error {
	var class storagev1.StorageClass
	if _, err := find(ctx, r.client, client.ObjectKey{Name: ptr.Deref(claim.Spec.StorageClassName, "")}, &class, shared); err != nil {
		return err
	}
	order, err := orderOfClaim(claim, &class)
	if err != nil {
		return status.Error(codes.InvalidArgument, err.Error())
	}
	plan, err := r.planClaim(ctx, order)
	node := claim.Annotations[selectedNode]
	if err != nil || node == "" {
		return err
	}

	if err := r.edit(ctx, claim, func() bool { return controllerutil.AddFinalizer(claim, kube.ClaimFinalizer) }); err != nil {
		return err
	}
	volume, err := r.provision(ctx, plan, []string{csiplugin.Segment(node)})
	if status.Code(err) == codes.ResourceExhausted {
		if err := r.edit(ctx, claim, func() bool { delete(claim.Annotations, selectedNode); return true }); err != nil {
			return err
		}
	}
	if err != nil {
		return err
	}
	return client.IgnoreAlreadyExists(r.client.Create(ctx, persistentVolume(claim, &class, volume)))
}

func orderOfClaim(claim *corev1.PersistentVolumeClaim, class *storagev1.StorageClass) (claimOrder, error) {
	order := claimOrder{name: volumeName(claim), claim: client.ObjectKeyFromObject(claim), required: claim.Spec.Resources.Requests.Storage().Value()}
	if class.Provisioner != attributes.Driver || ptr.Deref(class.VolumeBindingMode, "") != storagev1.VolumeBindingWaitForFirstConsumer {
		return order, fmt.Errorf("a claim of a DiskImage needs a StorageClass of provisioner %s that binds with WaitForFirstConsumer, and %q is none",
			attributes.Driver, ptr.Deref(claim.Spec.StorageClassName, ""))
	}
	parameters, movable, err := attributes.ForClass(class.Parameters)
	block := ptr.Deref(claim.Spec.VolumeMode, "") == corev1.PersistentVolumeBlock
	switch modes := claim.Spec.AccessModes; {
	case err != nil:
		return order, err
	case slices.Contains(modes, corev1.ReadOnlyMany):
		return order, errors.New("ReadOnlyMany is not served: use ReadWriteOnce, and give each pod a claim of its own")
	case slices.Contains(modes, corev1.ReadWriteMany) && (!movable || !block):
		return order, errManyNodes
	case claim.Spec.Selector != nil || len(class.MountOptions) > 0:
		return order, errors.New("neither a selector nor mount options can be set")
	}
	source := claim.Spec.DataSourceRef
	order.movable = movable
	order.volume, err = attributes.ParseClaim(attributes.ForDataSource(parameters, claim.Annotations, ptr.Deref(source.Namespace, ""), source.Name))
	return order, err
}

// release lets go of a claim that is bound or being deleted. If no PersistentVolume came of it, its volume goes first.
func (r claimReconciler) release(ctx context.Context, claim *corev1.PersistentVolumeClaim) error {
	if !controllerutil.ContainsFinalizer(claim, kube.ClaimFinalizer) {
		return nil
	}
	if claim.Spec.VolumeName != volumeName(claim) {
		exists, err := find(ctx, r.live, client.ObjectKey{Name: volumeName(claim)}, &corev1.PersistentVolume{})
		var node v1alpha1.StorageNode
		if !exists && err == nil {
			_, err = find(ctx, r.client, client.ObjectKey{Name: claim.Annotations[selectedNode]}, &node, shared)
		}
		if err == nil && node.Status.StoreID != "" {
			err = r.deleteUnbound(ctx, claim, node.Status.StoreID)
		}
		if err != nil {
			return err
		}
	}
	return r.edit(ctx, claim, func() bool { return controllerutil.RemoveFinalizer(claim, kube.ClaimFinalizer) })
}

// deleteUnbound deletes the volume that a claim may have on a store. Its class may be gone, so the nodes are asked too
// whether it is movable.
func (r claimReconciler) deleteUnbound(ctx context.Context, claim *corev1.PersistentVolumeClaim, store string) error {
	var class storagev1.StorageClass
	if _, err := find(ctx, r.client, client.ObjectKey{Name: ptr.Deref(claim.Spec.StorageClassName, "")}, &class, shared); err != nil {
		return err
	}
	id := csiplugin.MovableClaimID(store, volumeName(claim))
	w, err := r.locate(ctx, id)
	if err != nil {
		return err
	}
	if _, movable, _ := attributes.ForClass(class.Parameters); !movable && len(w.listing) == 0 {
		id = csiplugin.ClaimID(store, volumeName(claim))
	}
	return r.deprovision(ctx, id)
}

func persistentVolume(claim *corev1.PersistentVolumeClaim, class *storagev1.StorageClass, volume *spec.Volume) *corev1.PersistentVolume {
	var reach corev1.NodeSelectorTerm
	for key, value := range volume.GetAccessibleTopology()[0].GetSegments() {
		reach.MatchExpressions = append(reach.MatchExpressions, corev1.NodeSelectorRequirement{Key: key, Operator: corev1.NodeSelectorOpIn, Values: []string{value}})
	}
	pv := &corev1.PersistentVolume{
		ObjectMeta: metav1.ObjectMeta{Name: volumeName(claim), Annotations: map[string]string{provisionedBy: attributes.Driver}},
		Spec: corev1.PersistentVolumeSpec{
			ClaimRef:                      &corev1.ObjectReference{APIVersion: "v1", Kind: "PersistentVolumeClaim", Namespace: claim.Namespace, Name: claim.Name, UID: claim.UID},
			StorageClassName:              class.Name,
			PersistentVolumeReclaimPolicy: ptr.Deref(class.ReclaimPolicy, corev1.PersistentVolumeReclaimDelete),
			AccessModes:                   claim.Spec.AccessModes,
			VolumeMode:                    claim.Spec.VolumeMode,
			Capacity:                      corev1.ResourceList{corev1.ResourceStorage: *kube.Bytes(volume.GetCapacityBytes())},
			PersistentVolumeSource: corev1.PersistentVolumeSource{CSI: &corev1.CSIPersistentVolumeSource{
				Driver: attributes.Driver, VolumeHandle: volume.GetVolumeId(), VolumeAttributes: volume.GetVolumeContext(),
			}},
			NodeAffinity: &corev1.VolumeNodeAffinity{Required: &corev1.NodeSelector{NodeSelectorTerms: []corev1.NodeSelectorTerm{reach}}},
		},
	}
	if pv.Spec.PersistentVolumeReclaimPolicy == corev1.PersistentVolumeReclaimDelete {
		pv.Finalizers = []string{provisionerFinalizer}
	}
	return pv
}
