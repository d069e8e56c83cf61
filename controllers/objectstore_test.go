package controllers

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/csi/attributes"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
)

// No agent runs in these tests, so nothing calls this endpoint.
const someBucket = "url: 's3://images/a', endpoint: 'https://s3.invalid'"

// setBucket changes the repository's object store, and returns once its status is about that.
func (w *world) setBucket(fields string) {
	w.Helper()
	patch(w.T, w.repository, "spec: {objectStore: {%s}}", fields)
	await(w.T, w.repository, "the bucket", func() bool {
		return w.repository.Status.ObservedGeneration == w.repository.Generation && w.repository.Status.ObjectStore != nil
	})
}

func (w *world) reportBucket(node *v1alpha1.StorageNode, report v1alpha1.NodeObjectStore) {
	w.Helper()
	report.ID = objectStoreID(w.repository)
	setStatus(w.T, node, func() { node.Status.ObjectStore = report })
}

func (w *world) reportUpload(node *v1alpha1.StorageNode, of *v1alpha1.DiskImage, upload v1alpha1.NodeUpload) {
	w.Helper()
	upload.ImageUID = of.UID
	w.reportBucket(node, v1alpha1.NodeObjectStore{Uploads: []v1alpha1.NodeUpload{upload}})
}

func listing(images int64) *v1alpha1.ObjectStoreContents {
	return kube.BucketContents(&pool.BucketContents{Images: images, Objects: 3 * images, Bytes: images << 20})
}

func TestOnlyANewImageWaitsForTheBucket(t *testing.T) {
	t.Parallel()
	const inStore = v1alpha1.ConditionInObjectStore
	w := newWorld(t, "a", "b")
	a, b, old := w.nodes[0], w.nodes[1], w.importedImage("old")
	equal(t, "the condition without a bucket", condition(old, inStore).Type+condition(w.repository, inStore).Type, "")
	w.setBucket(someBucket)
	awaitCondition(t, old, inStore, false, kube.ReasonCopyingToObjectStore)
	awaitReady(t, old, true, "Imported")

	fresh := w.addImage("fresh", "http://images.invalid/fresh.raw")
	w.reportImport(a, fresh, pool.Import{DoneBytes: gibibyte, VirtualBytes: gibibyte, StoredBytes: 1 << 20, Digest: someDigest})
	w.reportUpload(b, fresh, v1alpha1.NodeUpload{Percent: 42})
	awaitReady(t, fresh, false, kube.ReasonCopyingToObjectStore, "42%")
	equal(t, "progress", fresh.Status.Progress, "42%")
	awaitCondition(t, w.repository, inStore, false, "ImagesPending", "2 images")
	claim := func() error {
		_, err := (&operator{client: cluster.admin}).planClaim(t.Context(), claimOrder{claim: client.ObjectKey{Namespace: w.name}, volume: attributes.Volume{Image: "fresh"}})
		return err
	}
	if err := claim(); err == nil || !strings.Contains(err.Error(), "not in the object store") || snapshotOf(fresh).GetReadyToUse() {
		t.Errorf("a claim gets %v, and a snapshot would be %v", err, snapshotOf(fresh))
	}

	w.reportUpload(b, fresh, v1alpha1.NodeUpload{Percent: 42, Error: "writing s3://images/a: AccessDenied"})
	awaitFault(t, fresh, "ObjectStoreFailing", "ImageRepository "+w.name)
	awaitCondition(t, w.repository, v1alpha1.ConditionDegraded, true, "ObjectStoreFailing", b.Name, "AccessDenied")
	if message := condition(fresh, v1alpha1.ConditionReady).Message; strings.Contains(message, "s3://") {
		t.Errorf("a tenant is told %q", message)
	}

	t.Log("one agent that gets through is enough, and silence changes nothing")
	w.reportUpload(a, fresh, v1alpha1.NodeUpload{Complete: true})
	awaitReady(t, fresh, true, "Imported")
	ok(t, claim())
	w.reportUpload(a, old, v1alpha1.NodeUpload{Complete: true})
	w.reportBucket(b, v1alpha1.NodeObjectStore{Contents: listing(2)})
	awaitCondition(t, w.repository, inStore, true, "AllImagesStored")
	w.reportBucket(a, v1alpha1.NodeObjectStore{Error: "the server has stalled"})
	setStatus(t, b, func() { b.Status.ObjectStore = v1alpha1.NodeObjectStore{} })
	awaitCondition(t, w.repository, v1alpha1.ConditionDegraded, true, "ObjectStoreFailing", "stalled")
	settle()
	for _, object := range []resourceObject{old, fresh, w.repository} {
		if ok(t, refresh(t, object)); !holds(object, inStore) || !holds(object, v1alpha1.ConditionReady) {
			t.Errorf("%s has %+v", object.GetName(), object.Observation().Conditions)
		}
	}
	equal(t, "contents", w.repository.Status.ObjectStore.Contents, listing(2))

	t.Log("a loss outweighs the word of an agent that has not noticed it")
	w.reportUpload(a, fresh, v1alpha1.NodeUpload{Complete: true})
	w.reportUpload(b, fresh, v1alpha1.NodeUpload{Lost: true})
	awaitCondition(t, fresh, inStore, false, kube.ReasonCopyingToObjectStore)
	awaitReady(t, fresh, true, "Imported")
	w.reportUpload(b, fresh, v1alpha1.NodeUpload{Complete: true})
	awaitCondition(t, fresh, inStore, true, "Stored")

	t.Log("another bucket starts afresh, whatever is still reported of the first")
	w.setBucket("url: 's3://images/b'")
	awaitCondition(t, fresh, inStore, false, kube.ReasonCopyingToObjectStore)
	awaitReady(t, fresh, true, "Imported")
	awaitCondition(t, w.repository, inStore, false, "ImagesPending", "2 images")
	equal(t, "contents", w.repository.Status.ObjectStore.Contents, nil)

	t.Log("without a bucket, nothing waits")
	last := w.addImage("last", "http://images.invalid/last.raw")
	w.reportImport(a, last, pool.Import{DoneBytes: gibibyte, VirtualBytes: gibibyte, StoredBytes: 1 << 20, Digest: someDigest})
	awaitReady(t, last, false, kube.ReasonCopyingToObjectStore)
	patch(t, w.repository, "spec: {objectStore: null}")
	awaitReady(t, last, true, "Imported")
	await(t, w.repository, "no bucket", func() bool {
		return w.repository.Status.ObjectStore == nil && condition(w.repository, inStore).Type == ""
	})
}

func TestRepositoryCountsUnclaimedImages(t *testing.T) {
	t.Parallel()
	const inStore = v1alpha1.ConditionInObjectStore
	w := newWorld(t, "a", "b")
	a, b := w.nodes[0], w.nodes[1]
	w.setBucket(someBucket)
	awaitCondition(t, w.repository, inStore, false, "NotListed")

	w.reportBucket(b, v1alpha1.NodeObjectStore{Unclaimed: v1alpha1.UnclaimedUploads{Known: 40, Complete: 30}})
	w.reportBucket(a, v1alpha1.NodeObjectStore{Unclaimed: v1alpha1.UnclaimedUploads{Known: 40, Complete: 30}, Contents: listing(30)})
	awaitCondition(t, w.repository, inStore, false, "ImagesPending", "10 images")
	w.reportBucket(a, v1alpha1.NodeObjectStore{Unclaimed: v1alpha1.UnclaimedUploads{Known: 40, Complete: 40}, Contents: listing(40)})
	awaitCondition(t, w.repository, inStore, true, "AllImagesStored")
	w.reportBucket(a, v1alpha1.NodeObjectStore{Unclaimed: v1alpha1.UnclaimedUploads{Known: 40}})
	settle()
	if ok(t, refresh(t, w.repository)); !holds(w.repository, inStore) {
		t.Errorf("after a restart the repository has %+v", w.repository.Status.ObjectStore)
	}
	w.reportBucket(a, v1alpha1.NodeObjectStore{Unclaimed: v1alpha1.UnclaimedUploads{Known: 40, Pending: 1}})
	awaitCondition(t, w.repository, inStore, false, "ImagesPending", "1 image")

	registry := prometheus.NewRegistry()
	registry.MustRegister(repositoryCollector{cluster.admin})
	values := map[string]float64{}
	await(t, w.repository, "a scrape that does not time out", func() bool {
		families, err := registry.Gather()
		ok(t, err)
		for _, family := range families {
			for _, series := range family.GetMetric() {
				if series.GetLabel()[0].GetValue() == w.name {
					values[strings.TrimPrefix(family.GetName(), "paceline_repository_object_store_")] = series.GetGauge().GetValue()
				}
			}
		}
		return len(values) > 0
	})
	delete(values, "pending_seconds")
	equal(t, "metrics", values, map[string]float64{"images": 40, "objects": 120, "bytes": 40 << 20, "pending_images": 1, "failing": 0})
}

func TestOnlyAnEmptyPoolIsTakenOver(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a")
	node, own, lost := w.nodes[0], w.repository.Status.PoolID, "LOST"+w.name
	w.setBucket(someBucket + ", poolID: " + lost)
	awaitCondition(t, w.repository, v1alpha1.ConditionDegraded, true, "PoolIDMismatch", own, "hold chunks")
	awaitReady(t, w.repository, true, "Placed")
	diskImage := w.addImage("debian", "http://images.invalid/disk.raw")
	awaitReady(t, diskImage, false, "ObjectStoreFailing")

	setStatus(t, node, func() { node.Status.Used = kube.Bytes(0) })
	await(t, w.repository, "the other pool", func() bool { return w.repository.Status.PoolID == lost })
	equal(t, "the placement's pool", w.awaitPlaced("a").Layout.PoolID, lost)
	w.takeUp(w.repository, node)
	w.catchUp()

	t.Log("a listing alone starts no import, since a status names only a few of the unclaimed images")
	w.reportBucket(node, v1alpha1.NodeObjectStore{Contents: listing(40)})
	awaitReady(t, diskImage, false, kube.ReasonSearchingObjectStore)
	settle()
	var jobs batchv1.JobList
	ok(t, cluster.admin.List(t.Context(), &jobs, client.InNamespace(w.name)))
	equal(t, "Jobs", len(jobs.Items), 0)
	w.reportBucket(node, v1alpha1.NodeObjectStore{Contents: listing(40), NotFound: []types.UID{diskImage.UID}})
	await(t, &batchv1.Job{ObjectMeta: named(w.name, jobName(diskImage))}, "the Job", func() bool { return true })
}

func TestRepositoryNamesWhatItsSecretLacks(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a")
	w.setBucket(someBucket + ", secretName: " + w.name)
	awaitCondition(t, w.repository, v1alpha1.ConditionDegraded, true, "SecretNotUsable", "does not exist")
	secret := create(t, &corev1.Secret{ObjectMeta: named(system, w.name), StringData: map[string]string{kube.AccessKeyIDKey: "id"}})
	awaitCondition(t, w.repository, v1alpha1.ConditionDegraded, true, "SecretNotUsable", kube.SecretAccessKeyKey)
	patch(t, secret, "stringData: {%s: key}", kube.SecretAccessKeyKey)
	await(t, w.repository, "no fault", func() bool { return !holds(w.repository, v1alpha1.ConditionDegraded) })
	w.setBucket(`caBundle: "-----BEGIN CERTIFICATE-----\ntext"`)
	awaitCondition(t, w.repository, v1alpha1.ConditionDegraded, true, "InvalidObjectStore", "no certificate")
}

func TestAdoptionNeedsOneRuleWithBothNamespaceAndImage(t *testing.T) {
	repository := &v1alpha1.ImageRepository{Spec: v1alpha1.ImageRepositorySpec{AdoptFrom: []v1alpha1.AdoptionSource{
		{Name: "first", Allow: []v1alpha1.AdoptionRule{
			{Namespaces: []string{"ci"}, Images: []string{"build/runner"}},
			{Namespaces: []string{"lab"}, Images: []string{"research/*"}},
			{Namespaces: []string{"*"}, Images: []string{"golden/debian"}},
		}},
		{Name: "second", Allow: []v1alpha1.AdoptionRule{{Namespaces: []string{"lab"}, Images: []string{"build/runner"}}}},
	}}}
	for request, want := range map[[3]string]bool{
		{"ci", "first", "build/runner"}:    true,
		{"ci", "first", "build/runner2"}:   false,
		{"ci", "first", "research/model"}:  false,
		{"ci", "second", "build/runner"}:   false,
		{"ci", "third", "golden/debian"}:   false,
		{"ci", "first", "golden/debian"}:   true,
		{"lab", "first", "build/runner"}:   false,
		{"lab", "first", "research/model"}: true,
		{"lab", "first", "research2/a"}:    false,
	} {
		if got := allowedSource(repository, request[0], &v1alpha1.AdoptSource{From: request[1], Image: request[2]}); (got != nil) != want {
			t.Errorf("%q is allowed by %+v", request, got)
		}
	}
}

func TestOperatorsMetricsAreDocumentedAndItsAlertsUseThem(t *testing.T) {
	var served []string
	for _, g := range objectStoreGauges(v1alpha1.ObjectStoreStatus{}) {
		served = append(served, "paceline_repository_object_store_"+g.name)
	}
	namesIn := func(path string) []string {
		text, err := os.ReadFile(path)
		ok(t, err)
		return regexp.MustCompile(`paceline_repository_\w+`).FindAllString(string(text), -1)
	}
	equal(t, "the documented metrics", namesIn("../docs/metrics.md"), served)
	alerted := namesIn("../config/monitoring/rules.yaml")
	if len(alerted) == 0 || slices.ContainsFunc(alerted, func(name string) bool { return !slices.Contains(served, name) }) {
		t.Errorf("the alerts name %v, and the operator serves %v", alerted, served)
	}
}
