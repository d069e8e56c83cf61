package controllers

import (
	"context"
	"errors"
	"slices"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

// Agents sweep without asking each other, so the operator tells them what the pool still needs: its roots, which it keeps
// beside the tombstones. A digest passes from a volume to a complete import, and from there to a DiskImage, and each holder
// lets go only once the next has it. So the holders are read in that order, and the last of them past the cache.

// renewRoots never ends the reconcile, since placement must not wait for clean-up.
func (p *repositoryReconciliation) renewRoots(ctx context.Context) error {
	err := p.saveRoots(ctx)
	blocked, isOutcome := errors.AsType[*outcome](err)
	switch {
	case apierrors.IsConflict(err):
		p.wakeIn(batchDelay)
		return nil
	case err != nil && !isOutcome:
		p.wakeIn(retryDelay)
		blocked = faulty.because("RootsNotSaved", "%v", err)
	}
	p.setFault(v1alpha1.ConditionCleanUpBlocked, blocked)
	return nil
}

// saveRoots fails with a conflict if a tombstone was written meanwhile, so roots are always younger than their tombstones.
func (p *repositoryReconciliation) saveRoots(ctx context.Context) error {
	var stored corev1.ConfigMap
	if found, err := find(ctx, p.client, p.own(kube.TombstonesName(p.object.Name)), &stored, shared); !found {
		return err
	}
	tombstones, err := kube.ReadTombstones(&stored)
	if err != nil {
		return faulty.because("TombstonesUnreadable", "%v", err)
	} else if len(tombstones) == 0 {
		return nil
	}

	var nodes v1alpha1.StorageNodeList
	var images v1alpha1.DiskImageList
	if err := errors.Join(p.client.List(ctx, &nodes, shared), p.client.List(ctx, &images, shared)); err != nil {
		return err
	}
	nodes.Items = slices.DeleteFunc(nodes.Items, func(n v1alpha1.StorageNode) bool { return !worksFor(&n, p.object) || inOtherPool(&n, p.object) })
	roots, doubt := gatherRoots(p.object.Name, tombstones, nodes.Items, images.Items)
	// The cache is good enough to add a digest, and not to leave one out.
	if before := kube.ReadRoots(&stored); before == nil && doubt == nil || before != nil && !covers(roots, before) {
		var fresh v1alpha1.DiskImageList
		if err := p.live.List(ctx, &fresh); err != nil {
			return err
		}
		roots, doubt = gatherRoots(p.object.Name, tombstones, nodes.Items, fresh.Items)
	}

	configMap := stored.DeepCopy()
	if kube.SetRoots(configMap, roots); !equality.Semantic.DeepEqual(configMap, &stored) {
		if err := p.client.Update(ctx, configMap); err != nil {
			return client.IgnoreNotFound(err)
		}
	}
	return doubt
}

// worksFor reports whether a node may have something of a repository's pool, even if it is away, is lost or has left.
func worksFor(node *v1alpha1.StorageNode, repository *v1alpha1.ImageRepository) bool {
	return node.Status.Repository == repository.Name || node.Status.PoolID != "" && node.Status.PoolID == repository.Status.PoolID
}

func covers(roots, earlier *pool.Roots) bool {
	return roots != nil && len(pool.NewRoots(slices.Concat(roots.Digests, earlier.Digests)).Digests) == len(roots.Digests)
}

// gatherRoots returns the roots, or an outcome that says why they cannot be known.
func gatherRoots(repository string, tombstones pool.Tombstones, nodes []v1alpha1.StorageNode, images []v1alpha1.DiskImage) (*pool.Roots, error) {
	deleted, needed := map[string]bool{}, map[string]bool{}
	for _, id := range tombstones {
		deleted[id] = true
	}
	exists := map[types.UID]bool{}
	for i := range images {
		exists[images[i].UID] = true
	}
	known := map[string][]string{} // the digests that each namespace/name may stand for
	for i := range nodes {
		status := &nodes[i].Status
		if len(status.UnclaimedImages) >= kube.MaxUnclaimed && status.Repository == repository && working(&nodes[i]) {
			return nil, faulty.because("TooManyUnclaimed", "Node %s has more unclaimed images than it can list. Claim or delete them until fewer than %d are left",
				nodes[i].Name, kube.MaxUnclaimed)
		}
		// The report of a node that is lost or has left can outlast tombstones, and a root whose manifest is gone stops all sweeps.
		current := status.Repository == repository && !status.Lost
		for _, report := range status.Imports {
			needed[report.Digest] = needed[report.Digest] || (current || exists[report.ImageUID]) && !deleted[string(report.ImageUID)]
		}
		for _, img := range status.UnclaimedImages {
			needed[img.Digest] = needed[img.Digest] || current && !deleted[img.Origin]
			known[img.Namespace+"/"+img.Name] = append(known[img.Namespace+"/"+img.Name], img.Digest)
		}
	}
	for i := range images {
		if img := &images[i]; img.Spec.Repository == repository && img.Status.Digest != "" {
			// As for an agent, an image that is on offer outweighs a tombstone.
			needed[img.Status.Digest] = needed[img.Status.Digest] || img.DeletionTimestamp == nil || !deleted[string(img.UID)]
			known[img.Namespace+"/"+img.Name] = append(known[img.Namespace+"/"+img.Name], img.Status.Digest)
		}
	}
	for i := range nodes {
		for _, volume := range nodes[i].Status.Volumes {
			digests := []string{volume.Digest}
			if volume.Digest == "" && volume.Image != "" { // an agent of the first release gives only the name
				digests = known[volume.Image]
			}
			if len(digests) == 0 && !vanished(&nodes[i], volume) {
				return nil, faulty.because("UnknownImage", "Volume %s on node %s is of DiskImage %s, which is gone. Delete the volume, or upgrade the node's agent",
					volume.ID, nodes[i].Name, volume.Image)
			}
			for _, digest := range digests {
				needed[digest] = needed[digest] || !vanished(&nodes[i], volume)
			}
		}
	}

	var digests []image.Digest
	for text, wanted := range needed {
		if digest, err := image.ParseDigest(text); err == nil && wanted { // a running import and a blank volume have none
			digests = append(digests, digest)
		}
	}
	if len(digests) > kube.MaxRoots {
		return nil, faulty.because("TooManyImages", "The pool has more than %d different images, whose digests do not fit a ConfigMap", kube.MaxRoots)
	}
	return pool.NewRoots(digests), nil
}

// rootsOf is the part of a node's report that the roots follow.
func rootsOf(node *v1alpha1.StorageNode) (parts []string) {
	for _, volume := range node.Status.Volumes {
		if !vanished(node, volume) {
			parts = append(parts, volume.Image+"@"+volume.Digest)
		}
	}
	for _, report := range node.Status.Imports {
		parts = append(parts, string(report.ImageUID)+"@"+report.Digest)
	}
	for _, img := range node.Status.UnclaimedImages {
		parts = append(parts, img.Origin)
	}
	slices.Sort(parts)
	return slices.Compact(parts)
}
