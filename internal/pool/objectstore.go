package pool

import (
	"errors"

	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/pkg/image"
)

// ObjectStoreReport is what an agent knows of its pool's bucket. It is zero without one.
type ObjectStoreReport struct {
	// URL and Endpoint name the bucket that the rest is about.
	URL      string `json:"url"`
	Endpoint string `json:"endpoint,omitempty"`
	// Error is that of the agent's last request, if its requests have failed for a while.
	Error string `json:"error,omitempty"`
	// Uploads lists the images that this agent is to put in the bucket, or has found there. It leaves most to other agents.
	Uploads []Upload `json:"uploads,omitempty"`
	// Contents is set by the one agent that lists the bucket and deletes from it, once it has. By then, the images there
	// that the control plane does not know are among its Report.Unclaimed.
	Contents *BucketContents `json:"contents,omitempty"`
	// These count from the agent's start.
	Requests       int64 `json:"requests"`
	FailedRequests int64 `json:"failedRequests"`
	ReadBytes      int64 `json:"readBytes"`
	WrittenBytes   int64 `json:"writtenBytes"`
}

// Upload says how far an image is in the bucket.
type Upload struct {
	// Origin is as in StoredImage.
	Origin string `json:"origin"`
	// Complete means that the bucket alone has all of the image.
	Complete bool `json:"complete,omitempty"`
	// Percent of the image's chunks are there.
	Percent int `json:"percent,omitempty"`
	// Error is that of the last attempt.
	Error string `json:"error,omitempty"`
}

// BucketContents sums up what a pool has in its bucket, profiles aside.
type BucketContents struct {
	Images  int64 `json:"images"`
	Objects int64 `json:"objects"`
	Bytes   int64 `json:"bytes"`
}

// Adoption names an image that another pool has put in a bucket.
type Adoption struct {
	Bucket bucket.Location `json:"bucket"`
	// PoolID may be empty if only one pool in the bucket has such an image.
	PoolID string `json:"poolID,omitempty"`
	// Namespace and Name are what that pool calls the image.
	Namespace string `json:"namespace"`
	Name      string `json:"name"`
	// Digest, unless it is zero, is the one that the image must have.
	Digest image.Digest `json:"digest,omitzero"`
	// Into is the namespace that gets the profiles which the image has in its own.
	Into string `json:"into"`
}

// ErrNotAdoptable means that the bucket answered, and has no one image that fits an Adoption and this pool.
var ErrNotAdoptable = errors.New("the image cannot be adopted")
