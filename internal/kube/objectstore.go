package kube

import (
	"fmt"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
	corev1 "k8s.io/api/core/v1"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

// The keys of a bucket's Secret.
const (
	AccessKeyIDKey     = "AWS_ACCESS_KEY_ID"
	SecretAccessKeyKey = "AWS_SECRET_ACCESS_KEY"
	SessionTokenKey    = "AWS_SESSION_TOKEN"
)

// The reasons for which a DiskImage waits for its repository's bucket while nothing is wrong.
const (
	ReasonCopyingToObjectStore = "CopyingToObjectStore"
	ReasonSearchingObjectStore = "SearchingObjectStore"
)

// BucketLocation returns where a bucket is, or the zero location for nil.
func BucketLocation(store *v1alpha1.ObjectStore) bucket.Location {
	if store == nil {
		return bucket.Location{}
	}
	return bucket.Location{URL: store.URL, Endpoint: store.Endpoint, Region: store.Region, CA: store.CABundle, Secret: store.SecretName}
}

// BucketCredentials reads a bucket's Secret. A value is often a file, so its byte order mark and the space around it are dropped.
func BucketCredentials(secret *corev1.Secret) (bucket.Credentials, error) {
	value := func(key string) string {
		text, _, _ := transform.Bytes(unicode.BOMOverride(transform.Nop), secret.Data[key]) // neither way fails
		return strings.TrimSpace(string(text))
	}
	for _, key := range []string{AccessKeyIDKey, SecretAccessKeyKey, SessionTokenKey} {
		switch text := value(key); {
		case !utf8.ValidString(text) || strings.ContainsAny(text, "\x00\r\n"):
			return bucket.Credentials{}, fmt.Errorf("the key %s of the Secret %s/%s is not one line of text", key, secret.Namespace, secret.Name)
		case text == "" && key != SessionTokenKey:
			return bucket.Credentials{}, fmt.Errorf("the Secret %s/%s lacks the key %s", secret.Namespace, secret.Name, key)
		}
	}
	return bucket.Credentials{AccessKeyID: value(AccessKeyIDKey), SecretAccessKey: value(SecretAccessKeyKey), SessionToken: value(SessionTokenKey)}, nil
}

// ObjectStoreID identifies one pool's part of one bucket. Tenants can read it, so it is a hash.
func ObjectStoreID(url, endpoint, poolID string) string {
	return image.Sum(fmt.Appendf(nil, "%q%q%q", strings.TrimRight(url, "/"), strings.TrimRight(endpoint, "/"), poolID)).Hex()[:16]
}

// AwaitsTakeover reports whether a repository's bucket is meant for another pool than the given one, which then leaves it alone.
func AwaitsTakeover(repository *v1alpha1.ImageRepository, poolID string) bool {
	store := repository.Spec.ObjectStore
	return store != nil && store.PoolID != "" && store.PoolID != poolID
}

// Durable reports whether an image is stored as safely as its repository promises, so that claims may be made of it. An
// image that has once been so stays so, whatever becomes of the bucket.
func Durable(diskImage *v1alpha1.DiskImage) bool {
	return diskImage.Status.Digest != "" && !diskImage.Status.ObjectStore.Awaited
}

// BucketContents returns what an agent has listed as a part of a status, or nil for nil.
func BucketContents(contents *pool.BucketContents) *v1alpha1.ObjectStoreContents {
	if contents == nil {
		return nil
	}
	return &v1alpha1.ObjectStoreContents{Images: contents.Images, Objects: contents.Objects, Size: *Bytes(contents.Bytes)}
}
