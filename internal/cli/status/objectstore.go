package status

import (
	"cmp"
	"fmt"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/pool"
)

// ObjectStore is a pool's bucket.
type ObjectStore struct {
	URL      string `json:"url"`
	Endpoint string `json:"endpoint,omitempty"`
	// PoolID is what a new pool needs, beside the bucket, to take this one's place.
	PoolID string `json:"poolID"`
	// Contents is nil until an agent has listed the bucket.
	Contents *pool.BucketContents `json:"contents,omitempty"`
	// PendingImages counts the pool's images that are not known to be in the bucket.
	PendingImages int64  `json:"pendingImages"`
	Error         string `json:"error,omitempty"`
}

func clusterObjectStore(r *v1alpha1.ImageRepository) *ObjectStore {
	spec := r.Spec.ObjectStore
	if spec == nil {
		return nil
	}
	store := &ObjectStore{URL: spec.URL, Endpoint: spec.Endpoint, PoolID: r.Status.PoolID}
	if status := r.Status.ObjectStore; status != nil {
		store.PendingImages, store.Error = status.PendingImages, status.Error
		if c := status.Contents; c != nil {
			store.Contents = &pool.BucketContents{Images: c.Images, Objects: c.Objects, Bytes: c.Size.Value()}
		}
	}
	return store
}

func localObjectStore(state pool.State, reports []pool.Report) *ObjectStore {
	location := state.Settings.ObjectStore
	if location.URL == "" {
		return nil
	}
	store := &ObjectStore{URL: location.URL, Endpoint: location.Endpoint, PoolID: state.Layout.PoolID}
	complete := map[string]bool{}
	for i, report := range reports {
		own := report.ObjectStore
		if own.URL != location.URL || own.Endpoint != location.Endpoint {
			continue
		}
		store.Contents = cmp.Or(store.Contents, own.Contents)
		for _, upload := range own.Uploads {
			complete[upload.Origin] = complete[upload.Origin] || upload.Complete
			own.Error = cmp.Or(own.Error, upload.Error)
		}
		if store.Error == "" && own.Error != "" {
			store.Error = local.NodeName(i) + ": " + own.Error
		}
	}
	for _, img := range state.Images {
		if !complete[img.Stored().Origin] {
			store.PendingImages++
		}
	}
	return store
}

func (s *ObjectStore) rows() [][]string {
	if s == nil {
		return nil
	}
	contents := "not listed yet"
	if c := s.Contents; c != nil {
		contents = fmt.Sprintf("images %d, objects %d, %s", c.Images, c.Objects, size(c.Bytes))
	}
	if s.PendingImages > 0 {
		contents += fmt.Sprintf("; images to copy there: %d", s.PendingImages)
	}
	rows := [][]string{{kube.Line(fmt.Sprintf("Object store %s, as pool %s: %s", s.URL, s.PoolID, contents), 1000)}}
	if s.Error != "" {
		rows = append(rows, []string{"! " + kube.Line(s.Error, 500)})
	}
	return rows
}
