package kubesync

import (
	"cmp"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
)

const (
	// maxBucketEntries bounds each list about the bucket in a StorageNode's status. An entry leaves once its DiskImage says
	// the same, which makes room for the next.
	maxBucketEntries = 32
	maxBucketError   = 512
)

// settingsOf returns a repository's settings for a pool. One that is to be replaced by another gets no bucket.
func settingsOf(repository *v1alpha1.ImageRepository, poolID string) pool.Settings {
	settings := kube.Settings(repository)
	if kube.AwaitsTakeover(repository, poolID) {
		settings.ObjectStore = bucket.Location{}
	}
	return settings
}

// bucketRecords is what a repository's DiskImages say of its bucket.
type bucketRecords struct {
	byOrigin map[string]bucketRecord
	// sought holds the DiskImages that are not imported before the bucket has been searched for them.
	sought map[types.UID]imageKey
}

type bucketRecord struct {
	uid types.UID
	// storedIn is the ID of the object store that is known to have the image, if any is.
	storedIn string
}

// imageKey is what a DiskImage and an unclaimed image must agree in.
type imageKey struct{ namespace, name, source string }

// keepBucketRecord is the part of the view's trimming that bucketRecordsFor needs.
func keepBucketRecord(kept, whole *v1alpha1.DiskImage) {
	kept.Status.ObjectStore = whole.Status.ObjectStore
	if meta.IsStatusConditionTrue(whole.Status.Conditions, v1alpha1.ConditionInObjectStore) {
		kept.Status.Conditions = append(kept.Status.Conditions, metav1.Condition{Type: v1alpha1.ConditionInObjectStore, Status: metav1.ConditionTrue})
	}
}

func (v *view) bucketRecordsFor(node string) (records bucketRecords) {
	self := v.nodes.get("", node)
	if self == nil {
		return records
	}
	repository := v.repositories.get("", self.Status.Repository)
	if repository == nil || repository.Spec.ObjectStore == nil {
		return records
	}
	records = bucketRecords{byOrigin: map[string]bucketRecord{}, sought: map[types.UID]imageKey{}}
	for diskImage := range v.images.all() {
		switch status := &diskImage.Status; {
		case diskImage.Spec.Repository != repository.Name:
		case status.Digest != "":
			record := bucketRecord{uid: diskImage.UID}
			if meta.IsStatusConditionTrue(status.Conditions, v1alpha1.ConditionInObjectStore) {
				record.storedIn = status.ObjectStore.ID
			}
			records.byOrigin[cmp.Or(status.Origin, string(diskImage.UID))] = record
		case repository.Spec.ObjectStore.PoolID != "" && !status.ObjectStore.Searched && diskImage.DeletionTimestamp == nil:
			records.sought[diskImage.UID] = imageKey{diskImage.Namespace, diskImage.Name, diskImage.Annotations[sourceKey]}
		}
	}
	return records
}

// runningUploads says of each upload that is under way whether it began after its DiskImage said that the bucket has the
// image. Only then has the bucket lost something. Any other has at most been overtaken by another agent's.
type runningUploads map[runningUpload]bool

type runningUpload struct{ store, origin string }

// status returns what the agent has to say of its pool's bucket. In a pool at rest that is the same for any number of
// images. It brings known up to date.
func (r bucketRecords) status(report pool.Report, poolID string, known *runningUploads) v1alpha1.NodeObjectStore {
	before := *known
	*known = runningUploads{}
	store := report.ObjectStore
	if store.URL == "" {
		return v1alpha1.NodeObjectStore{}
	}
	status := v1alpha1.NodeObjectStore{
		ID: kube.ObjectStoreID(store.URL, store.Endpoint, poolID), Error: kube.Line(store.Error, maxBucketError),
		Contents: kube.BucketContents(store.Contents), Unclaimed: v1alpha1.UnclaimedUploads{Known: int64(len(report.Unclaimed))},
	}
	unclaimed := map[string]bool{}
	for _, img := range report.Unclaimed {
		unclaimed[img.Origin] = true
	}
	var changed, running []v1alpha1.NodeUpload
	for _, upload := range store.Uploads {
		record, claimed := r.byOrigin[upload.Origin]
		entry, recorded := v1alpha1.NodeUpload{ImageUID: record.uid, Complete: upload.Complete}, record.storedIn == status.ID
		if key := (runningUpload{status.ID, upload.Origin}); !upload.Complete {
			lost, seen := before[key]
			entry.Lost, entry.Percent, entry.Error = lost || !seen && recorded, int32(upload.Percent), kube.Line(upload.Error, maxBucketError)
			(*known)[key] = entry.Lost
		}
		switch {
		case claimed && (entry.Lost || entry.Complete && !recorded):
			changed = append(changed, entry)
		case claimed && !recorded && (entry.Percent > 0 || entry.Error != ""):
			running = append(running, entry)
		case unclaimed[upload.Origin] && upload.Complete:
			status.Unclaimed.Complete++
		case unclaimed[upload.Origin]:
			status.Unclaimed.Pending++
		}
	}
	status.Uploads = slices.Concat(changed, running)
	status.Uploads = status.Uploads[:min(len(status.Uploads), maxBucketEntries)]
	if store.Contents != nil {
		status.NotFound = r.notAmong(report.Unclaimed)
	}
	return status
}

// notAmong returns the sought DiskImages that can claim none of the images. The operator cannot tell that from the
// unclaimed images in a status, which are only a few.
func (r bucketRecords) notAmong(unclaimed []pool.StoredImage) (uids []types.UID) {
	found := map[imageKey]bool{}
	for _, img := range unclaimed {
		found[imageKey{img.Namespace, img.Name, img.Source}] = true
	}
	for uid, key := range r.sought {
		if !found[key] {
			uids = append(uids, uid)
		}
	}
	slices.Sort(uids)
	return uids[:min(len(uids), maxBucketEntries)]
}

// withoutDrift returns a status in which whatever is not yet worth a write is as it was sent: progress and sizes,
// the words of an error that goes on, which may differ with each request, and entries that have done their job.
func withoutDrift(now, sent v1alpha1.NodeObjectStore, age time.Duration) v1alpha1.NodeObjectStore {
	if now.ID != sent.ID || age >= countPause {
		return now
	}
	keepWords := func(now *string, sent string) {
		if *now != "" && sent != "" {
			*now = sent
		}
	}
	keepWords(&now.Error, sent.Error)
	if age < sizePause && now.Contents != nil && sent.Contents != nil {
		now.Contents = sent.Contents
	}
	if len(now.Uploads) == 0 && !slices.ContainsFunc(sent.Uploads, func(u v1alpha1.NodeUpload) bool { return !u.Complete }) {
		now.Uploads = sent.Uploads
	}
	now.Uploads = slices.Clone(now.Uploads)
	for i := range min(len(now.Uploads), len(sent.Uploads)) {
		keepWords(&now.Uploads[i].Error, sent.Uploads[i].Error)
		if age < sizePause {
			now.Uploads[i].Percent = sent.Uploads[i].Percent
		}
	}
	return now
}
