package kubesync

import (
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/types"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
)

const bucketURL = "s3://images"

var storeID = kube.ObjectStoreID(bucketURL, "", "pool")

func uploadsReport(uploads ...pool.Upload) pool.Report {
	return pool.Report{ObjectStore: pool.ObjectStoreReport{URL: bucketURL, Uploads: uploads, Requests: 7}}
}

func TestUploadsAreReportedUntilTheirDiskImagesAgree(t *testing.T) {
	records := bucketRecords{byOrigin: map[string]bucketRecord{}}
	var uploads []pool.Upload
	for i := range 100 {
		origin := fmt.Sprint(i)
		records.byOrigin[origin] = bucketRecord{uid: types.UID(origin), storedIn: "an earlier bucket"}
		uploads = append(uploads, pool.Upload{Origin: origin, Complete: true, Percent: 100})
	}
	var known runningUploads
	for _, want := range []int{32, 32, 32, 4, 0} {
		listed := records.status(uploadsReport(uploads...), "pool", &known).Uploads
		if len(listed) != want {
			t.Fatalf("%d uploads are listed, want %d", len(listed), want)
		}
		for _, upload := range listed {
			records.byOrigin[string(upload.ImageUID)] = bucketRecord{upload.ImageUID, storeID}
		}
	}
}

func TestOnlyAnUploadThatBeginsAfterTheRecordIsALoss(t *testing.T) {
	running, complete := pool.Upload{Origin: "a", Percent: 5}, pool.Upload{Origin: "a", Complete: true}
	var known runningUploads
	for _, step := range []struct {
		title, storedIn string
		upload          pool.Upload
		want            []v1alpha1.NodeUpload
	}{
		{"under way", "", running, []v1alpha1.NodeUpload{{ImageUID: "uid", Percent: 5}}},
		{"overtaken by another agent", storeID, running, nil},
		{"done", storeID, complete, nil},
		{"begun again", storeID, running, []v1alpha1.NodeUpload{{ImageUID: "uid", Lost: true, Percent: 5}}},
		{"the loss is recorded", "", running, []v1alpha1.NodeUpload{{ImageUID: "uid", Lost: true, Percent: 5}}},
		{"mended", "", complete, []v1alpha1.NodeUpload{{ImageUID: "uid", Complete: true}}},
	} {
		records := bucketRecords{byOrigin: map[string]bucketRecord{"a": {"uid", step.storedIn}}}
		if got := records.status(uploadsReport(step.upload), "pool", &known).Uploads; !reflect.DeepEqual(got, step.want) {
			t.Errorf("%s: got %+v, want %+v", step.title, got, step.want)
		}
	}
}

func TestSearchCoversEveryUnclaimedImage(t *testing.T) {
	report := uploadsReport(pool.Upload{Origin: "0", Complete: true}, pool.Upload{Origin: "1"})
	for i := range 100 {
		report.Unclaimed = append(report.Unclaimed, pool.StoredImage{Origin: fmt.Sprint(i), Namespace: "default", Name: fmt.Sprint(i), Source: "hash"})
	}
	records := bucketRecords{sought: map[types.UID]imageKey{
		"last": {"default", "99", "hash"}, "new": {"default", "100", "hash"}, "of another source": {"default", "98", "other"},
	}}
	status := records.status(report, "pool", new(runningUploads))
	if want := (v1alpha1.UnclaimedUploads{Known: 100, Complete: 1, Pending: 1}); status.NotFound != nil || status.Unclaimed != want {
		t.Errorf("before the bucket is listed: %+v", status)
	}
	report.ObjectStore.Contents = &pool.BucketContents{Images: 100}
	if got := records.status(report, "pool", new(runningUploads)).NotFound; !reflect.DeepEqual(got, []types.UID{"new", "of another source"}) {
		t.Errorf("not found are %q", got)
	}
}

func TestProgressAndRewordedErrorsWaitForTheirWrite(t *testing.T) {
	status := func(cause string, uploads ...v1alpha1.NodeUpload) v1alpha1.AgentStatus {
		return v1alpha1.AgentStatus{ObjectStore: v1alpha1.NodeObjectStore{ID: storeID, Error: cause, Uploads: uploads}}
	}
	begun, further, complete := v1alpha1.NodeUpload{Percent: 5}, v1alpha1.NodeUpload{Percent: 6}, v1alpha1.NodeUpload{Complete: true}
	for title, test := range map[string]struct {
		sent, now v1alpha1.AgentStatus
		wait      time.Duration
	}{
		"progress":        {status("", begun), status("", further), sizePause},
		"completion":      {status("", begun), status("", complete), 0},
		"acknowledgement": {status("", complete), status(""), countPause},
		"a failure":       {status(""), status("port 1"), 0},
		"other words":     {status("port 1"), status("port 2"), countPause},
		"recovery":        {status("port 1"), status(""), 0},
	} {
		due := func(age time.Duration) bool {
			return !reflect.DeepEqual(withoutDrift(test.now.ObjectStore, test.sent.ObjectStore, age), test.sent.ObjectStore)
		}
		if !due(test.wait) || test.wait > 0 && due(test.wait-time.Second) {
			t.Errorf("%s is not written after exactly %v", title, test.wait)
		}
	}
}

func TestPatchRemovesWhatANestedFieldNoLongerHas(t *testing.T) {
	patch, err := statusPatch(v1alpha1.AgentStatus{
		Rebalance:   v1alpha1.RebalanceProgress{SurplusCopies: 1},
		ObjectStore: v1alpha1.NodeObjectStore{ID: storeID, Unclaimed: v1alpha1.UnclaimedUploads{Known: 1}},
	})
	for _, want := range []string{`"rebalance":{"missingCopies":null,"surplusCopies":1}`, `"contents":null,"error":null`, `"unclaimed":{"complete":null,"known":1,"pending":null}`} {
		if err != nil || !strings.Contains(string(patch), want) {
			t.Errorf("the patch lacks %s: %s (%v)", want, patch, err)
		}
	}
}
