package controllers

import (
	"context"
	"regexp"
	"slices"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/csi/csiplugin"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/pkg/image"
)

// A snapshot, and the source of a clone, is a copy: a DiskImage that the driver makes in the operator's namespace and
// shares with nobody, so that no tenant can read or change it. The CSI call creates the DiskImage, has the volume's agent
// make the cut, and records that in the status. The image's reconciler then has that cut committed, and never makes
// another. Like any image, a copy that is deleted stays until its last volume is gone.
//
// +kubebuilder:rbac:groups=paceline.io,namespace=paceline-system,resources=diskimages,verbs=create;delete
// +kubebuilder:rbac:groups=paceline.io,resources=diskimages,verbs=get

// uidName matches the names that the stock sidecars give: a word, and the UID of the user's object.
var uidName = regexp.MustCompile(`^(?:snapshot|pvc)-([0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})$`)

// copyName returns the name of the DiskImage for a snapshot's or a volume's name.
func copyName(prefix, name string) string {
	if match := uidName.FindStringSubmatch(name); match != nil {
		return prefix + match[1]
	}
	return prefix + image.Sum([]byte(name)).Hex()[:32]
}

// cloneName returns the name of the DiskImage that a volume has if it is a clone. An ID ends in the volume's name.
func cloneName(volumeID string) string {
	parts := strings.SplitN(volumeID, ".", 3)
	return copyName(kube.ClonePrefix, parts[len(parts)-1])
}

// findCopy reads past the cache, and returns nil if there is no such DiskImage of the driver's.
func (o *operator) findCopy(ctx context.Context, name string) (*v1alpha1.DiskImage, error) {
	if !copyNames.MatchString(name) {
		return nil, nil
	}
	diskImage := &v1alpha1.DiskImage{}
	if found, err := find(ctx, o.live, o.own(name), diskImage); !found || kube.VolumeHandle(diskImage) == "" {
		return nil, unavailable(err)
	}
	return diskImage, nil
}

var copyNames = regexp.MustCompile(`^(` + kube.SnapshotPrefix + `|` + kube.ClonePrefix + `)[-0-9a-f]{31,35}[0-9a-f]$`)

// unavailable turns an error of the API server's into a status after which the caller tries again.
func unavailable(err error) error {
	if _, isStatus := status.FromError(err); isStatus {
		return err
	}
	return status.Error(codes.Unavailable, err.Error())
}

// takeCopy returns a copy whose cut is recorded. diskImage is nil unless an earlier call has created it. To the sidecars,
// any error but Unavailable says that nothing is left to delete.
func (o *operator) takeCopy(ctx context.Context, diskImage *v1alpha1.DiskImage, name, volume string, owner client.ObjectKey) (*v1alpha1.DiskImage, error) {
	node, err := o.nodeOfVolume(ctx, volume)
	if err == nil {
		_, err = o.agentOf(ctx, node)
	}
	if diskImage == nil && status.Code(err) == codes.Unavailable { // so that the user need not wait for the node to give up
		return nil, status.Error(codes.FailedPrecondition, status.Convert(err).Message())
	}
	if err == nil && diskImage == nil {
		diskImage = newCopy(o.own(name), volume, node.Status.Repository, owner)
		if err := o.client.Create(ctx, diskImage); err != nil {
			return nil, unavailable(err)
		}
	}
	if err == nil {
		err = o.cut(ctx, diskImage, node, volume)
	}
	switch refusal := status.Convert(err); {
	case err == nil:
		return diskImage, nil
	case refusal.Code() == codes.Unimplemented:
		return nil, status.Errorf(codes.Unavailable, "the agent of node %s is too old for snapshots and clones: finish the upgrade", node.Name)
	case refusal.Code() != codes.NotFound:
		return nil, status.Error(codes.Unavailable, refusal.Message())
	}
	if diskImage != nil {
		if err := o.deleteCopy(ctx, diskImage); err != nil {
			return nil, err
		}
	}
	return nil, err
}

func newCopy(key client.ObjectKey, volume, repository string, owner client.ObjectKey) *v1alpha1.DiskImage {
	diskImage := &v1alpha1.DiskImage{
		// The finalizer is there from the start, because only the tombstone releases a cut that is never committed.
		ObjectMeta: metav1.ObjectMeta{Namespace: key.Namespace, Name: key.Name, Finalizers: []string{kube.ImageFinalizer}},
		Spec:       v1alpha1.DiskImageSpec{Repository: repository, Source: v1alpha1.ImageSource{Volume: &v1alpha1.VolumeSource{VolumeHandle: volume}}},
	}
	if owner.Name != "" {
		diskImage.Annotations = map[string]string{kube.OwnerAnnotation: owner.String()}
	}
	return diskImage
}

func (o *operator) deleteCopy(ctx context.Context, diskImage *v1alpha1.DiskImage) error {
	err := o.client.Delete(ctx, diskImage, client.Preconditions{UID: &diskImage.UID})
	if apierrors.IsNotFound(err) || apierrors.IsConflict(err) {
		return nil
	}
	return unavailable(err)
}

// taken reports whether a copy's moment is fixed. One that was restored from a backup has a digest and no cut.
func taken(diskImage *v1alpha1.DiskImage) bool {
	return diskImage != nil && (diskImage.Status.Cut != nil || diskImage.Status.Digest != "")
}

// copyFailure says why a copy will never be complete, or returns nil.
func copyFailure(diskImage *v1alpha1.DiskImage) error {
	if diskImage.Status.Digest != "" || !holds(diskImage, v1alpha1.ConditionStalled) {
		return nil
	}
	return status.Errorf(codes.FailedPrecondition, "DiskImage %s has failed: %s", client.ObjectKeyFromObject(diskImage), condition(diskImage, v1alpha1.ConditionStalled).Message)
}

// prepareClone makes the copy that a clone starts from. Nobody has been told its moment, so one that has failed is
// deleted, and a later call takes another.
func (o *operator) prepareClone(ctx context.Context, order claimOrder, source string) error {
	diskImage, err := o.findCopy(ctx, order.volume.Image)
	switch {
	case err != nil:
		return err
	case diskImage == nil:
		if wanted, err := o.cloneIsWanted(ctx, order.claim, order.volume.Image); err != nil {
			return unavailable(err)
		} else if !wanted {
			return status.Errorf(codes.FailedPrecondition, "claim %s has been deleted", order.claim)
		}
	case diskImage.DeletionTimestamp != nil:
		return status.Error(codes.Unavailable, "an earlier copy of the source is being deleted")
	case kube.VolumeHandle(diskImage) != source:
		return status.Errorf(codes.AlreadyExists, "volume %s is a clone of another volume", order.name)
	case copyFailure(diskImage) != nil:
		if err := o.deleteCopy(ctx, diskImage); err != nil {
			return err
		}
		return copyFailure(diskImage)
	case taken(diskImage):
		return nil
	}
	_, err = o.takeCopy(ctx, diskImage, order.volume.Image, source, order.claim)
	return err
}

// cloneIsWanted reports whether the claim that a copy is for still exists, or its PersistentVolume does. Without a
// claim's name, as when the caller is not Kubernetes, there is no telling.
func (o *operator) cloneIsWanted(ctx context.Context, owner client.ObjectKey, name string) (bool, error) {
	if owner.Name == "" {
		return true, nil
	}
	var claim corev1.PersistentVolumeClaim
	if found, err := find(ctx, o.live, owner, &claim); err != nil || found && copyName(kube.ClonePrefix, volumeName(&claim)) == name {
		return true, err
	}
	return find(ctx, o.live, client.ObjectKey{Name: "pvc-" + strings.TrimPrefix(name, kube.ClonePrefix)}, &corev1.PersistentVolume{})
}

// deleteCloneImage deletes the copy that a volume was cloned from, if it was.
func (o *operator) deleteCloneImage(ctx context.Context, volumeID string) error {
	if _, isClaim := csiplugin.StoreOf(volumeID); !isClaim {
		return nil
	}
	diskImage, err := o.findCopy(ctx, cloneName(volumeID))
	if diskImage == nil {
		return err
	}
	return o.deleteCopy(ctx, diskImage)
}

// collectClone deletes the copy of a claim that was deleted before it had a volume, for which no DeleteVolume will come.
func (p *imageReconciliation) collectClone(ctx context.Context) error {
	key := client.ObjectKeyFromObject(p.object)
	if key.Namespace != p.Namespace || !strings.HasPrefix(key.Name, kube.ClonePrefix) || kube.VolumeHandle(p.object) == "" ||
		len(p.keys(ctx, &v1alpha1.StorageNodeList{}, client.MatchingFields{byImage: key.String()})) > 0 {
		return nil
	}
	var owner client.ObjectKey
	owner.Namespace, owner.Name, _ = strings.Cut(p.object.Annotations[kube.OwnerAnnotation], "/")
	p.wakeIn(retryDelay)
	if wanted, err := p.cloneIsWanted(ctx, owner, key.Name); err != nil || wanted {
		return err
	}
	return p.deleteCopy(ctx, p.object)
}

// checkCopy says why a claim cannot have a volume of a copy, as the cache has that.
func (o *operator) checkCopy(ctx context.Context, order claimOrder, diskImage *v1alpha1.DiskImage) error {
	if err := copyFailure(diskImage); err != nil {
		return err
	}
	if !kube.Durable(diskImage) {
		return status.Errorf(codes.Unavailable, "the copy of the data source is not complete yet. %s", condition(diskImage, v1alpha1.ConditionReady).Message)
	}
	if !order.volume.Filesystem {
		return nil
	}
	// The node judges by the image's namespace, which is the operator's. It is the tenant who wrote the content.
	var repository v1alpha1.ImageRepository
	if _, err := find(ctx, o.client, client.ObjectKey{Name: diskImage.Spec.Repository}, &repository, shared); err != nil {
		return unavailable(err)
	}
	if allowed := kube.Settings(&repository).MountNamespaces; !slices.Contains(allowed, order.claim.Namespace) || !slices.Contains(allowed, o.Namespace) {
		return status.Errorf(codes.PermissionDenied, "the kernel may not mount a snapshot or a clone: add %q and %q to spec.mountNamespaces of ImageRepository %s, or use mode File",
			order.claim.Namespace, o.Namespace, diskImage.Spec.Repository)
	}
	return nil
}
