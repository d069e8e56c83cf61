package kube

import (
	"cmp"
	"encoding/json"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/utils/ptr"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
	"github.com/paceline-io/paceline/pkg/nvcache"
)

var (
	cleaningOrders   = map[v1alpha1.CleaningOrder]nvcache.Order{v1alpha1.CleanLRU: nvcache.LRU, v1alpha1.CleanSTF: nvcache.STF, v1alpha1.CleanLST: nvcache.LST}
	cleaningPolicies = map[v1alpha1.CleaningPolicy]nvcache.Policy{
		v1alpha1.CleanWriteBehind: nvcache.WriteBehind, v1alpha1.CleanSingle: nvcache.Single, v1alpha1.CleanDual: nvcache.Dual, v1alpha1.CleanIdle: nvcache.Idle,
	}
)

// Settings returns a repository's configuration of its agents. What the spec leaves out takes its default.
func Settings(repository *v1alpha1.ImageRepository) pool.Settings {
	spec, s := repository.Spec, pool.DefaultSettings()
	s.ChunkSize = int(bytesOr(spec.ChunkSize, int64(s.ChunkSize)))
	s.CacheBytes = bytesOr(spec.Cache.Size, s.CacheBytes)
	s.MemoryCacheBytes = bytesOr(spec.Cache.Memory, s.MemoryCacheBytes)
	s.CacheEviction = cmp.Or(string(spec.Cache.Eviction), s.CacheEviction)
	s.CacheTTL = durationOr(spec.Cache.TTL, 0)
	s.WriteCache = pool.WriteCache{
		Bytes:       bytesOr(spec.WriteCache.Size, s.WriteCache.Bytes),
		Order:       cmp.Or(cleaningOrders[spec.WriteCache.Order], s.WriteCache.Order),
		Policy:      cmp.Or(cleaningPolicies[spec.WriteCache.Policy], s.WriteCache.Policy),
		HighPercent: int(ptr.Deref(spec.WriteCache.HighThreshold, int32(s.WriteCache.HighPercent))),
		LowPercent:  int(ptr.Deref(spec.WriteCache.LowThreshold, int32(s.WriteCache.LowPercent))),
	}
	s.DiskModel, s.CustomDiskModel, s.PaceDisk = cmp.Or(spec.Disk.Model, s.DiskModel), spec.Disk.CustomModel, spec.Disk.Pace
	s.RebalanceBytesPerSecond = bytesOr(spec.Rebalance.BytesPerSecond, s.RebalanceBytesPerSecond)
	s.DeletionGrace = durationOr(spec.DeletionGrace, s.DeletionGrace)
	s.ReadTimeout, s.ScrubInterval = durationOr(spec.ReadTimeout, s.ReadTimeout), durationOr(spec.ScrubInterval, s.ScrubInterval)
	s.KeepFreePercent = int(ptr.Deref(spec.KeepFreePercent, int32(s.KeepFreePercent)))
	s.ObjectStore = BucketLocation(spec.ObjectStore)
	for _, namespace := range spec.MountNamespaces {
		s.MountNamespaces = append(s.MountNamespaces, string(namespace))
	}
	return s
}

func durationOr(d *metav1.Duration, fallback time.Duration) time.Duration {
	if d == nil {
		return fallback
	}
	return d.Duration
}

func bytesOr(quantity *resource.Quantity, fallback int64) int64 {
	if quantity == nil {
		return fallback
	}
	return quantity.Value()
}

// SourceHash identifies where a DiskImage comes from, without showing a URL that may hold a secret. Agents store it,
// so a field that is added to the source must leave the JSON of one without it as it is.
func SourceHash(diskImage *v1alpha1.DiskImage) string {
	text, _ := json.Marshal(diskImage.Spec.Source) // plain fields: it cannot fail
	return image.Sum(append(text, diskImage.Spec.Checksum...)).Hex()[:32]
}

// Image returns a DiskImage as agents know it, but for its Source, and whether its import is complete. Only then does it belong in the
// State of the agents of its spec.repository.
func Image(diskImage *v1alpha1.DiskImage) (pool.Image, bool) {
	digest, err := image.ParseDigest(diskImage.Status.Digest)
	return pool.Image{
		ID:           string(diskImage.UID),
		Origin:       diskImage.Status.Origin,
		Namespace:    diskImage.Namespace,
		Name:         diskImage.Name,
		Digest:       digest,
		VirtualBytes: bytesOr(diskImage.Status.VirtualSize, 0),
		StoredBytes:  bytesOr(diskImage.Status.StoredSize, 0),
		Deleting:     diskImage.DeletionTimestamp != nil,
		SharedWith:   slices.Clone(diskImage.Spec.SharedWith),
		Reset:        pool.Reset(diskImage.Spec.Reset),
	}, err == nil && !digest.IsZero()
}
