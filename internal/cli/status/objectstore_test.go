package status

import (
	"reflect"
	"slices"
	"testing"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
)

func TestClusterAndLocalPoolDescribeTheirBucketAlike(t *testing.T) {
	const url = "s3://images"
	contents := &pool.BucketContents{Images: 1, Objects: 5, Bytes: 3 << 20}
	local := localObjectStore(pool.State{
		Layout: pool.NewLayout("POOL"), Settings: pool.Settings{ObjectStore: bucket.Location{URL: url}}, Images: []pool.Image{{ID: "a"}, {ID: "b"}},
	}, []pool.Report{
		{ObjectStore: pool.ObjectStoreReport{URL: url, Contents: contents, Uploads: []pool.Upload{{Origin: "a", Complete: true}}}},
		{ObjectStore: pool.ObjectStoreReport{URL: url, Uploads: []pool.Upload{{Origin: "a"}, {Origin: "b", Error: "refused"}}}},
		{ObjectStore: pool.ObjectStoreReport{URL: "s3://earlier", Uploads: []pool.Upload{{Origin: "b", Complete: true}}}},
	})
	cluster := clusterObjectStore(&v1alpha1.ImageRepository{
		Spec: v1alpha1.ImageRepositorySpec{ObjectStore: &v1alpha1.ObjectStore{URL: url}},
		Status: v1alpha1.ImageRepositoryStatus{
			PoolID: "POOL", ObjectStore: &v1alpha1.ObjectStoreStatus{Contents: kube.BucketContents(contents), PendingImages: 1, Error: "node-1: refused"},
		},
	})
	want := []string{"Object store s3://images, as pool POOL: images 1, objects 5, 3.0 MiB; images to copy there: 1", "! node-1: refused"}
	if got := slices.Concat(local.rows()...); !slices.Equal(got, want) || !reflect.DeepEqual(local, cluster) {
		t.Errorf("the local pool has %q, and the cluster %q", got, cluster.rows())
	}
}
