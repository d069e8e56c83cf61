package controllers

import (
	"context"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/csi/attributes"
	"github.com/paceline-io/paceline/internal/csi/csiplugin"
	"github.com/paceline-io/paceline/internal/kube"
)

// commitPoll is how often a commit is looked in on. Its success shows in its node's status, and only a failure does not.
const commitPoll = 3 * time.Second

// +kubebuilder:rbac:groups="",resources=pods,verbs=get

// commit stands in for the import of an image whose source is a volume. No Job is needed: the bytes are in the pool
// already, and are taken for a raw disk whatever a guest has made them look like.
//
// The image is the volume as it was at status.cut. Once that is recorded, no other moment is ever stored in its place.
func (p *imageReconciliation) commit(ctx context.Context) error {
	source := p.object.Spec.Source.Volume
	switch was := p.previous(v1alpha1.ConditionReady); {
	case source == nil || !p.needsImport():
		return nil
	case p.damaged:
		return stalled.because("ChunksLost", "Every copy of some chunks is gone, and a volume cannot be committed again as it was")
	case source.VolumeHandle != "" && p.object.Namespace != p.Namespace:
		return stalled.because("SourceReserved", "Only the CSI driver may name a volume by volumeHandle. Use claimName or podName")
	case source.VolumeHandle != "" && p.object.Status.Cut == nil:
		return waiting.because("WaitingForCut", "The CSI driver has yet to fix the moment of the copy")
	case was.Reason == cutLost:
		return stalled.because(cutLost, "%s", was.Message)
	}
	p.wakeIn(retryDelay)
	node, volume, err := p.volumeToCommit(ctx, source)
	if err != nil {
		return err
	}
	if node.Status.Repository != p.repository.Name {
		return stalled.because("WrongRepository", "The volume is on a node of ImageRepository %q, and can be committed only to that", node.Status.Repository)
	}
	p.wakeIn(commitPoll)
	o, diskImage := p.operator, p.object.DeepCopy()
	// The key has the node, so that one which hangs or has failed is not waited for once the volume has moved.
	err = o.calls.start("commit/"+string(diskImage.UID)+"/"+node.Name, commitPoll, func(ctx context.Context) error {
		return o.store(ctx, diskImage, node, volume)
	})
	refusal := status.Convert(err)
	switch {
	case err == nil:
		return waiting.because("Importing", "Node %s is committing the volume", node.Name)
	case diskImage.Status.Cut != nil && (refusal.Code() == codes.FailedPrecondition || refusal.Code() == codes.NotFound && entryOf(node, volume) == nil):
		if !p.mayBeElsewhere(ctx, volume, node) {
			return p.lostCut(refusal.Message())
		}
	}
	return faulty.because("CommitFailed", "%s (will try again)", refusal.Message())
}

const cutLost = "CutLost"

func (p *imageReconciliation) lostCut(cause string) *outcome {
	return stalled.because(cutLost, "The volume can no longer be stored as it was at %s: %s", p.object.Status.Cut.At.UTC().Format(time.RFC3339), cause)
}

// store returns once the volume's agent has the image. It leaves its argument as it is.
func (o *operator) store(ctx context.Context, diskImage *v1alpha1.DiskImage, node *v1alpha1.StorageNode, volume string) error {
	agent, err := o.agentOf(ctx, node)
	if err != nil {
		return err
	}
	switch err := o.cut(ctx, diskImage.DeepCopy(), node, volume); status.Code(err) {
	case codes.OK:
		return agent.CommitCut(ctx, volume, string(diskImage.UID))
	case codes.Unimplemented: // an agent of the first release, which holds the volume's writes throughout
		return agent.CommitVolume(ctx, volume, string(diskImage.UID))
	case codes.AlreadyExists: // the digest is on its way
		return nil
	default:
		return err
	}
}

// cut has the volume's agent fix the moment of a commit, and records it in the DiskImage, unless that has one. An agent
// gives the same answer until the commit is complete, so whoever ends in between loses nothing.
func (o *operator) cut(ctx context.Context, diskImage *v1alpha1.DiskImage, node *v1alpha1.StorageNode, volume string) error {
	uid := diskImage.UID
	reread := func() error {
		var fresh v1alpha1.DiskImage
		if err := o.live.Get(ctx, client.ObjectKeyFromObject(diskImage), &fresh); err != nil {
			return unavailable(err)
		} else if fresh.UID != uid || fresh.DeletionTimestamp != nil {
			return status.Errorf(codes.Unavailable, "DiskImage %s has been deleted", client.ObjectKeyFromObject(diskImage))
		}
		*diskImage = fresh
		return nil
	}
	if err := reread(); err != nil || taken(diskImage) {
		return err
	}
	agent, err := o.agentOf(ctx, node)
	if err != nil {
		return err
	}
	cut, err := agent.CutVolume(ctx, volume, string(uid))
	if refusal := status.Convert(err); err != nil {
		return status.Errorf(refusal.Code(), "node %s: %s", node.Name, refusal.Message())
	}
	for !taken(diskImage) {
		before := diskImage.DeepCopy()
		diskImage.Status.Cut = &v1alpha1.VolumeCut{At: metav1.NewMicroTime(cut.At), Size: *kube.Bytes(cut.Size)}
		if err := o.patchStatus(ctx, before, diskImage); !apierrors.IsConflict(err) {
			return unavailable(err)
		}
		if err := reread(); err != nil {
			return err
		}
	}
	return nil
}

// volumeToCommit returns the volume's home and its ID.
func (p *imageReconciliation) volumeToCommit(ctx context.Context, source *v1alpha1.VolumeSource) (node *v1alpha1.StorageNode, volume string, err error) {
	switch {
	case source.PodName != "":
		node, volume, err = p.volumeOfPod(ctx, source)
	case source.ClaimName != "":
		volume, err = p.volumeOfClaim(ctx, source)
	default:
		volume = source.VolumeHandle
	}
	if err != nil || node != nil && !csiplugin.IsMovable(volume) {
		return node, volume, err
	}
	switch node, err = p.nodeOfVolume(ctx, volume); {
	case err == nil:
		return node, volume, nil
	case status.Code(err) == codes.NotFound && p.object.Status.Cut != nil:
		return nil, "", p.lostCut(status.Convert(err).Message())
	default:
		return nil, "", faulty.because("VolumeNotFound", "The volume is out of reach: %s", status.Convert(err).Message())
	}
}

func (p *imageReconciliation) volumeOfClaim(ctx context.Context, source *v1alpha1.VolumeSource) (string, error) {
	var claim corev1.PersistentVolumeClaim
	var pv corev1.PersistentVolume
	_, err := find(ctx, p.live, client.ObjectKey{Namespace: p.object.Namespace, Name: source.ClaimName}, &claim)
	if err == nil && claim.Spec.VolumeName != "" {
		_, err = find(ctx, p.live, client.ObjectKey{Name: claim.Spec.VolumeName}, &pv)
	}
	if err != nil {
		return "", err
	}
	// Anybody can write a volume's name into a claim. Only the volume says whose it is.
	if pv.Spec.ClaimRef == nil || pv.Spec.ClaimRef.UID != claim.UID || pv.Spec.CSI == nil || pv.Spec.CSI.Driver != attributes.Driver {
		return "", faulty.because("VolumeNotFound", "Claim %s does not exist, or is not bound to a volume of Paceline's", source.ClaimName)
	}
	return pv.Spec.CSI.VolumeHandle, nil
}

func (p *imageReconciliation) volumeOfPod(ctx context.Context, source *v1alpha1.VolumeSource) (*v1alpha1.StorageNode, string, error) {
	var pod corev1.Pod
	node := &v1alpha1.StorageNode{}
	_, err := find(ctx, p.live, client.ObjectKey{Namespace: p.object.Namespace, Name: source.PodName}, &pod)
	if err == nil {
		_, err = find(ctx, p.client, client.ObjectKey{Name: pod.Spec.NodeName}, node)
	}
	volumes := slices.DeleteFunc(slices.Clone(node.Status.Volumes), func(v v1alpha1.NodeVolume) bool { return v.PodUID != pod.UID })
	switch {
	case err != nil:
		return nil, "", err
	case len(volumes) == 0:
		return nil, "", faulty.because("VolumeNotFound", "Pod %s does not exist, or has no volume of Paceline's", source.PodName)
	case len(volumes) > 1:
		return nil, "", stalled.because("AmbiguousVolume", "Pod %s has %d volumes of Paceline's, and only a pod with one can be named", source.PodName, len(volumes))
	}
	return node, volumes[0].ID, nil
}
