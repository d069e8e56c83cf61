package kube

import (
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"

	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

// A tombstones ConfigMap also holds the pool's roots, under keys that agents of the first release pass over.
const (
	// rootsKey, of binaryData, holds the digests end to end.
	rootsKey = "roots"
	// stampKey holds a hash of the roots and of the tombstones that they were gathered for. Whoever changes either, by hand
	// or as an operator of the first release, thereby voids the roots.
	stampKey = "rootsStamp"
)

// MaxRoots leaves 88 KiB of a ConfigMap's 1 MiB for the tombstones, of which the operator writes 37 KiB at most.
const MaxRoots = 30_000

// MaxUnclaimed bounds the unclaimed images in a StorageNode's status, which every agent is sent.
const MaxUnclaimed = 32

const digestBytes = len(image.Digest{})

// ReadRoots returns the roots in a tombstones ConfigMap, or nil if it has none that were gathered for its tombstones.
func ReadRoots(configMap *corev1.ConfigMap) *pool.Roots {
	if configMap == nil {
		return nil
	}
	packed := configMap.BinaryData[rootsKey]
	if len(packed)%digestBytes != 0 || configMap.Data[stampKey] != rootsStamp(configMap) {
		return nil
	}
	var digests []image.Digest
	for digest := range slices.Chunk(packed, digestBytes) {
		digests = append(digests, image.Digest(digest))
	}
	return pool.NewRoots(digests)
}

// SetRoots puts roots in a ConfigMap that has tombstones, and stamps them for those. With nil, it takes them out.
func SetRoots(configMap *corev1.ConfigMap, roots *pool.Roots) {
	if roots == nil {
		delete(configMap.Data, stampKey)
		delete(configMap.BinaryData, rootsKey)
		return
	}
	packed := make([]byte, 0, len(roots.Digests)*digestBytes)
	for _, digest := range roots.Digests {
		packed = append(packed, digest[:]...)
	}
	configMap.BinaryData = map[string][]byte{rootsKey: packed}
	configMap.Data[stampKey] = rootsStamp(configMap)
}

func rootsStamp(configMap *corev1.ConfigMap) string {
	tombstones := configMap.Data[imagesKey]
	return image.Sum(fmt.Appendf(nil, "%d:%s%s", len(tombstones), tombstones, configMap.BinaryData[rootsKey])).Hex()
}
