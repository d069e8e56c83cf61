package kube

import (
	"maps"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/pool"
)

const (
	mebibyte   = 1 << 20
	maxTrouble = 512
)

// AgentStatus returns an agent's report as its part of a StorageNode's status. The caller adds Address,
// CertificateRequest, PoolID, Error and Layout, and compares two of them with equality.Semantic.
//
// Every change costs a write that all agents see. So sizes are rounded, FetchedBytes is left out, and so are the
// images that were never reset: neither a guest's reads nor a new image make every agent write.
func AgentStatus(report pool.Report) v1alpha1.AgentStatus {
	w := report.Writes
	status := v1alpha1.AgentStatus{
		StoreID:      report.StoreID,
		Capacity:     Bytes(report.DiskBytes / mebibyte * mebibyte),
		Used:         Bytes((report.UsedBytes + mebibyte - 1) / mebibyte * mebibyte),
		Epoch:        int64(report.Epoch),
		EpochReached: int64(report.EpochReached),
		Rebalance:    v1alpha1.RebalanceProgress{MissingCopies: report.Rebalance.Missing, SurplusCopies: report.Rebalance.Surplus},
		Writes: v1alpha1.WriteCounts{
			Writes: w.Writes, Hits: w.WriteHits, Stalled: w.StalledWrites, DiskWrites: w.DiskWrites, Flushes: w.Flushes,
			WriteMicroseconds: w.WriteTime.Microseconds(), FlushMicroseconds: w.FlushTime.Microseconds(),
		},
	}
	for _, l := range report.Losses {
		status.Losses = append(status.Losses, v1alpha1.NodeLoss{Digest: l.Image.String(), Chunks: l.Chunks})
	}
	for _, t := range report.Troubles {
		status.Troubles = append(status.Troubles, v1alpha1.NodeTrouble{Task: t.Task, Error: Line(t.Error, maxTrouble)})
	}
	for _, i := range report.Unclaimed {
		status.UnclaimedImages = append(status.UnclaimedImages, v1alpha1.UnclaimedImage{
			Origin: i.Origin, Namespace: i.Namespace, Name: i.Name, Source: i.Source,
			Digest: i.Digest.String(), VirtualBytes: i.VirtualBytes, StoredBytes: i.StoredBytes,
		})
	}
	for _, id := range report.Withdrawn {
		status.WithdrawnImages = append(status.WithdrawnImages, types.UID(id))
	}
	for _, id := range slices.Sorted(maps.Keys(report.Images)) {
		if reset := report.Images[id]; reset != (pool.Reset{}) {
			status.Resets = append(status.Resets, v1alpha1.NodeReset{ImageUID: types.UID(id), Reset: v1alpha1.Reset(reset)})
		}
	}
	for _, i := range report.Imports {
		status.Imports = append(status.Imports, nodeImport(i))
	}
	for _, p := range report.Profiles {
		status.Profiles = append(status.Profiles, v1alpha1.NodeProfile{
			Digest:  p.Image.String(),
			Profile: v1alpha1.Profile{Namespace: p.Namespace, Name: p.Name, Instances: p.Instances, Chunks: p.Chunks},
		})
	}
	for _, v := range report.Volumes {
		status.Volumes = append(status.Volumes, nodeVolume(v))
	}
	return status
}

// Bytes returns a size as a quantity with a binary suffix.
func Bytes(n int64) *resource.Quantity { return resource.NewQuantity(n, resource.BinarySI) }

func nodeImport(i pool.Import) v1alpha1.NodeImport {
	out := v1alpha1.NodeImport{
		ImageUID: types.UID(i.ImageID), DoneBytes: i.DoneBytes, VirtualBytes: i.VirtualBytes, StoredBytes: i.StoredBytes,
	}
	if !i.Digest.IsZero() {
		out.Digest = i.Digest.String()
	}
	return out
}

func nodeVolume(v pool.Volume) v1alpha1.NodeVolume {
	out := v1alpha1.NodeVolume{
		ID: v.Spec.ID, Image: v.Spec.ImageName, PodUID: types.UID(v.Spec.Instance), Rollout: v.Spec.Rollout, Error: v.Error, Damage: v.Damage,
		Home: v.Home, Published: v.Published, Moving: Line(v.Moving, maxTrouble),
	}
	if !v.Spec.Image.IsZero() {
		out.Digest = v.Spec.Image.String()
	}
	if v.Size > 0 {
		out.Size = Bytes(v.Size)
	}
	if b := v.Boot; b != nil {
		out.Boot = &v1alpha1.VolumeBoot{
			Duration:    metav1.Duration{Duration: b.Duration},
			EndedBy:     v1alpha1.BootEnd(b.End),
			Avoided:     metav1.Duration{Duration: b.Avoided},
			Unaided:     metav1.Duration{Duration: b.Unaided},
			ChunkCounts: v1alpha1.ChunkCounts{Prefetched: b.Prefetched, Hits: b.Hits, OnDemand: b.OnDemand, Local: b.Local},
			Warm:        b.Warm,
			Began:       metav1.NewMicroTime(time.UnixMicro(b.BeganUnixMicro)),
			Timeline:    v1alpha1.BootTimeline{Hits: trimmed(b.Timeline.Hits), OnDemand: trimmed(b.Timeline.OnDemand), Local: trimmed(b.Timeline.Local)},
		}
	}
	return out
}

func trimmed(all [pool.Slices]int32) []int32 {
	counts := all[:]
	for len(counts) > 0 && counts[len(counts)-1] == 0 {
		counts = counts[:len(counts)-1]
	}
	return counts
}

// Boot is the inverse of AgentStatus for one boot.
func Boot(b v1alpha1.VolumeBoot) pool.Boot {
	boot := pool.Boot{
		Duration: b.Duration.Duration, Avoided: b.Avoided.Duration, Unaided: b.Unaided.Duration, BeganUnixMicro: b.Began.UnixMicro(),
		Prefetched: b.Prefetched, Hits: b.Hits, OnDemand: b.OnDemand, Local: b.Local, Warm: b.Warm, End: pool.BootEnd(b.EndedBy),
	}
	copy(boot.Timeline.Hits[:], b.Timeline.Hits)
	copy(boot.Timeline.OnDemand[:], b.Timeline.OnDemand)
	copy(boot.Timeline.Local[:], b.Timeline.Local)
	return boot
}
