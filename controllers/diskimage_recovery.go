package controllers

import (
	"context"
	"slices"
	"strings"

	batchv1 "k8s.io/api/batch/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
)

// reclaim gives a DiskImage without a digest the image that agents remember under its namespace, name and source. So
// one that was restored without its status has its own content back, whatever has become of the source.
func (p *imageReconciliation) reclaim(ctx context.Context) error {
	status := &p.object.Status
	if status.Digest != "" {
		return nil
	}
	var found []v1alpha1.UnclaimedImage
	source := kube.SourceHash(p.object)
	for i := range p.nodes {
		for _, img := range p.nodes[i].Status.UnclaimedImages {
			if img.Namespace == p.object.Namespace && img.Name == p.object.Name && img.Source == source &&
				p.nodes[i].Status.PoolID == p.repository.Status.PoolID {
				found = append(found, img)
			}
		}
	}
	if len(found) == 0 {
		return nil
	}
	_, tombstones, err := p.tombstones(ctx)
	found = slices.DeleteFunc(found, func(img v1alpha1.UnclaimedImage) bool { return slices.Contains(tombstones, img.Origin) })
	if err != nil || len(found) == 0 {
		return err
	}
	img := slices.MinFunc(found, func(a, b v1alpha1.UnclaimedImage) int { return strings.Compare(a.Origin, b.Origin) })
	p.stored(img.Digest, img.VirtualBytes, img.StoredBytes)
	status.Origin = img.Origin
	p.announce(fine.because("Reclaimed", "The pool still holds the image, so it is not imported again"))
	return nil
}

func (p *imageReconciliation) stored(digest string, virtualBytes, storedBytes int64) {
	status := &p.object.Status
	status.Digest, status.PoolID, status.Progress = digest, p.repository.Status.PoolID, "100%"
	status.VirtualSize, status.StoredSize = kube.Bytes(virtualBytes), kube.Bytes(storedBytes)
	status.ImportedAt = metav1.Now()
}

// readLosses finds out whether every copy of some chunk is gone.
func (p *imageReconciliation) readLosses(context.Context) error {
	if p.object.Status.Digest == "" {
		p.unset(v1alpha1.ConditionIntact)
		return nil
	}
	for i := range p.nodes {
		p.damaged = p.damaged || p.nodes[i].Status.AwaySince == nil && slices.ContainsFunc(p.nodes[i].Status.Losses,
			func(loss v1alpha1.NodeLoss) bool { return loss.Digest == p.object.Status.Digest })
	}
	v := fine.because("NoChunkLost", "No agent misses a chunk")
	if p.damaged {
		v = faulty.because("ChunksLost", "Every copy of some chunks is gone, and reads of those fail")
	}
	p.set(v1alpha1.ConditionIntact, !p.damaged, v)
	return nil
}

// needsImport reports whether a Job is to read the source. To a damaged image that can only add: chunks are named by
// their content, and the image keeps its digest.
func (p *imageReconciliation) needsImport() bool { return p.object.Status.Digest == "" || p.damaged }

// diagnoseRepair words the outcome on a Job for an image that is damaged.
func (p *imageReconciliation) diagnoseRepair(v *outcome) *outcome {
	ended := jobCondition(p.job, batchv1.JobComplete) != nil || slices.ContainsFunc(p.pods, succeeded)
	for i := range p.nodes {
		for _, report := range p.nodes[i].Status.Imports {
			if ended && report.ImageUID == p.object.UID && report.Digest != "" && report.Digest != p.object.Status.Digest {
				return stalled.because("SourceChanged", "Chunks are lost, and the source has other content now. Put the old file back and delete Job %s, or make a new DiskImage", p.job.Name)
			}
		}
	}
	if v.severity >= faulty {
		return v.severity.because(v.reason, "Chunks are lost, and the image cannot be imported again: %s", v.message)
	}
	return faulty.because("ChunksLost", "Every copy of some chunks is gone, so Job %s imports the image again", p.job.Name)
}
