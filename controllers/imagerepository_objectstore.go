package controllers

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
)

// takeOverPool gives an empty pool the ID that spec.objectStore.poolID asks for. It comes after recoverLayout, so nodes
// that still have data decide what the pool is. A pool that cannot change goes on as it is, without the bucket.
//
// The table is kept, under a new epoch, so that no report on the old pool is taken for one on the new.
func (p *repositoryReconciliation) takeOverPool(ctx context.Context) error {
	layout := &p.placement.Layout
	if !kube.AwaitsTakeover(p.object, layout.PoolID) {
		return nil
	}
	wanted := p.object.Spec.ObjectStore.PoolID
	obstacle, err := p.takeoverObstacle(ctx, wanted)
	if err != nil {
		return err
	} else if obstacle != "" {
		p.takeoverRefusal = fmt.Sprintf("spec.objectStore.poolID is %s, and the repository stays pool %s and does not use the bucket, because %s", wanted, layout.PoolID, obstacle)
		return nil
	}
	if layout.PoolID = wanted; layout.Table != nil {
		layout.Epoch++
	}
	p.announce(fine.because("PoolTakenOver", "The repository is pool %s now, and looks for that pool's images in the object store", wanted))
	return nil
}

// rebuilding reports whether the administrator has said that the bucket is to bring the pool back, which needs no layout.
func (p *repositoryReconciliation) rebuilding() bool {
	store := p.object.Spec.ObjectStore
	return store != nil && store.PoolID == p.placement.Layout.PoolID
}

func (p *repositoryReconciliation) takeoverObstacle(ctx context.Context, wanted string) (obstacle string, _ error) {
	images, err := p.storedImages(ctx)
	if err != nil {
		return "", err
	}
	switch {
	case len(images) > 0:
		return "it has " + count(len(images), "image"), nil
	case p.holdsData():
		return "its nodes hold chunks or volumes", nil
	}
	for _, name := range slices.Sorted(maps.Keys(placedCapacities(p.placement.Layout))) {
		if member := p.members[name]; member == nil || member.Status.Used == nil {
			return "node " + name + " has not said what it holds", nil
		}
	}
	err = p.eachOtherPool(ctx, func(id string) {
		if id == wanted {
			obstacle = "another repository's placement has that ID"
		}
	})
	return obstacle, err
}

// storedImages returns the DiskImages whose chunks the pool holds.
func (p *repositoryReconciliation) storedImages(ctx context.Context) ([]v1alpha1.DiskImage, error) {
	var images v1alpha1.DiskImageList
	err := p.client.List(ctx, &images, client.MatchingFields{byRepository: p.object.Name}, shared)
	poolID := p.placement.Layout.PoolID
	return slices.DeleteFunc(images.Items, func(i v1alpha1.DiskImage) bool {
		return i.Status.Digest == "" || cmp.Or(i.Status.PoolID, poolID) != poolID
	}), err
}

// describeObjectStore keeps status.objectStore and the conditions InObjectStore and Degraded. A bucket that is out of
// reach still has what it had, so only Degraded tells of that.
func (p *repositoryReconciliation) describeObjectStore(ctx context.Context) error {
	id := objectStoreID(p.object)
	if id == "" {
		p.object.Status.ObjectStore = nil
		p.unset(v1alpha1.ConditionInObjectStore)
		p.unset(v1alpha1.ConditionDegraded)
		return nil
	}
	status, before := &v1alpha1.ObjectStoreStatus{ID: id}, p.before.Status.ObjectStore
	if before == nil || before.ID != id {
		before = &v1alpha1.ObjectStoreStatus{}
	}
	p.object.Status.ObjectStore = status
	unclaimed := p.readObjectStoreReports(status, before)
	if err := p.countPendingImages(ctx, status, before, unclaimed); err != nil {
		return err
	}
	fault, err := p.objectStoreFault(ctx, status)
	if err != nil {
		return err
	}
	if p.setFault(v1alpha1.ConditionDegraded, fault); fault != nil {
		status.Error = fault.message
	}

	switch {
	case p.takeoverRefusal != "":
		p.set(v1alpha1.ConditionInObjectStore, false, fault)
	case status.PendingImages > 0:
		p.set(v1alpha1.ConditionInObjectStore, false, waiting.because("ImagesPending", "The bucket has yet to get %s", count(int(status.PendingImages), "image")))
	case status.Contents == nil:
		p.set(v1alpha1.ConditionInObjectStore, false, waiting.because("NotListed", "No agent has listed the bucket yet. If that lasts, see the condition Degraded here and on the StorageNodes"))
	default:
		p.set(v1alpha1.ConditionInObjectStore, true, fine.because("AllImagesStored", "The bucket has every image of the pool"))
	}
	return nil
}

// readObjectStoreReports sums up the agents' reports. What no agent speaks of just now, as after a restart, stays as it was.
func (p *repositoryReconciliation) readObjectStoreReports(status, before *v1alpha1.ObjectStoreStatus) (unclaimed v1alpha1.UnclaimedUploads) {
	for _, name := range slices.Sorted(maps.Keys(p.members)) {
		member := p.members[name]
		if member.Status.Lost || inOtherPool(member, p.object) {
			continue
		}
		report := member.Status.ObjectStore
		unclaimed.Known = max(unclaimed.Known, report.Unclaimed.Known, int64(len(member.Status.UnclaimedImages)))
		if !reportsOn(member, status.ID) {
			continue
		}
		status.Contents = cmp.Or(status.Contents, report.Contents.DeepCopy())
		unclaimed.Complete += report.Unclaimed.Complete
		unclaimed.Pending += report.Unclaimed.Pending
		cause := report.Error
		for _, upload := range report.Uploads {
			cause = cmp.Or(cause, upload.Error)
		}
		if cause != "" {
			status.FailingNodes++
			status.Error = cmp.Or(status.Error, name+": "+cause)
		}
	}
	status.Contents = cmp.Or(status.Contents, before.Contents.DeepCopy())
	return unclaimed
}

func (p *repositoryReconciliation) countPendingImages(ctx context.Context, status, before *v1alpha1.ObjectStoreStatus, unclaimed v1alpha1.UnclaimedUploads) error {
	images, err := p.storedImages(ctx)
	since := metav1.Now().Rfc3339Copy()
	for i := range images {
		c := condition(&images[i], v1alpha1.ConditionInObjectStore)
		current := images[i].Status.ObjectStore.ID == status.ID && c.Status != ""
		if current && c.Status == metav1.ConditionTrue {
			continue
		}
		if status.PendingImages++; current && c.LastTransitionTime.Before(&since) {
			since = c.LastTransitionTime
		}
	}

	// Unclaimed images are too many to name. Several agents may count the same one, so the listing must bear their sum out.
	var listed int64
	if status.Contents != nil {
		listed = status.Contents.Images - (int64(len(images)) - status.PendingImages)
	}
	status.UnclaimedImages = max(0, min(max(min(unclaimed.Complete, listed), before.UnclaimedImages), unclaimed.Known-unclaimed.Pending))
	if unclaimed.Known > status.UnclaimedImages && before.PendingSince != nil { // they have no time of their own
		since = *before.PendingSince
	}
	if status.PendingImages += unclaimed.Known - status.UnclaimedImages; status.PendingImages > 0 {
		status.PendingSince = &since
	}
	return err
}

// objectStoreFault returns the cause that the administrator should hear of first, or nil.
func (p *repositoryReconciliation) objectStoreFault(ctx context.Context, status *v1alpha1.ObjectStoreStatus) (*outcome, error) {
	store := p.object.Spec.ObjectStore
	secret, err := p.bucketSecret(ctx, store.SecretName)
	switch invalid := kube.BucketLocation(store).Validate(); {
	case err != nil:
		return nil, err
	case p.takeoverRefusal != "":
		return faulty.because("PoolIDMismatch", "%s", p.takeoverRefusal), nil
	case invalid != nil:
		return faulty.because("InvalidObjectStore", "spec.objectStore: %v", invalid), nil
	case secret.fault != "":
		return faulty.because("SecretNotUsable", "spec.objectStore.secretName: %s", secret.fault), nil
	case status.Error != "":
		return faulty.because("ObjectStoreFailing", "The bucket fails on %s. On %s", count(int(status.FailingNodes), "node"), status.Error), nil
	}
	return nil, nil
}

// seenByRepository is the part of a DiskImage that its repository's roots and status depend on.
func seenByRepository(diskImage *v1alpha1.DiskImage) [3]string {
	return [3]string{diskImage.Status.Digest, diskImage.Status.ObjectStore.ID, string(condition(diskImage, v1alpha1.ConditionInObjectStore).Status)}
}

func repositoryOfImage(_ context.Context, diskImage *v1alpha1.DiskImage) []client.ObjectKey {
	return []client.ObjectKey{{Name: diskImage.Spec.Repository}}
}
