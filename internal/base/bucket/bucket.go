// Package bucket reads and writes the objects below one prefix of an S3 bucket, or the files in a folder that stands for one.
package bucket

import (
	"context"
	"errors"
	"time"
)

// ErrNotFound means that the store answered, and has no such object. A bucket that does not exist is another error.
var ErrNotFound = errors.New("no such object")

// Bucket is safe for concurrent use. A key is a path with slashes. An object appears whole or not at all, and a call that
// begins after a Put or a Delete has returned sees it. One that failed may still take effect, at any later time.
//
// Each call gives up on a store that stalls, and tries again a few times. It does not verify what it reads.
type Bucket interface {
	// Get returns an object.
	Get(ctx context.Context, key string) ([]byte, error)
	// GetRange returns exactly length bytes of an object, and fails if it ends before them. length is above 0.
	GetRange(ctx context.Context, key string, offset, length int64) ([]byte, error)
	// Put makes an object durable, in place of any with that key. It does not keep data.
	Put(ctx context.Context, key string, data []byte) error
	// Delete succeeds also if there is no such object.
	Delete(ctx context.Context, key string) error
	// List returns, sorted by key, at least every object below a folder that exists for the whole call. folder ends in a slash,
	// or is empty for the whole bucket.
	List(ctx context.Context, folder string) ([]Object, error)
}

// Object is an entry of a list.
type Object struct {
	Key      string
	Size     int64
	Modified time.Time
}

// Location says where a bucket is. It holds no secret, so it may be logged and saved. The zero value names no bucket.
type Location struct {
	// URL is s3://BUCKET/PREFIX or file:///PATH.
	URL string `json:"url"`
	// Endpoint is the URL of a server other than Amazon's.
	Endpoint string `json:"endpoint,omitempty"`
	Region   string `json:"region,omitempty"`
	// CA holds, as PEM, the certificates that are trusted in place of the system's.
	CA string `json:"ca,omitempty"`
	// Secret names the credentials, for whoever opens the bucket. Without it, the process's own identity is used.
	Secret string `json:"secret,omitempty"`
}
