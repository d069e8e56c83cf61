package controllers

import (
	"context"
	"maps"
	"slices"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
)

// recoverLayout takes the layout from an agent that has a later one than the API server, which has then lost the
// ConfigMap or gone back to a backup. Only one agent is asked, since every agent is sent what it writes.
func (p *repositoryReconciliation) recoverLayout(ctx context.Context) error {
	witness, err := p.findWitness(ctx)
	status := &p.object.Status
	status.LayoutWantedFrom = ""
	switch {
	case err != nil:
		return err
	case witness == nil && p.configMap.ResourceVersion == "" && status.Epoch > 0 && !p.rebuilding():
		return stalled.because("LayoutLost", "ConfigMap %s, which held epoch %d, is gone, and no agent in reach has its layout. Restore it",
			client.ObjectKeyFromObject(&p.configMap), status.Epoch)
	case witness == nil:
		return nil
	}
	layout, err := kube.DecodeLayout(witness.Status.Layout)
	if err != nil || layout.PoolID != witness.Status.PoolID || int64(layout.Epoch) != witness.Status.Epoch {
		status.LayoutWantedFrom = witness.Name
		return waiting.because("RecoveringLayout", "The agent of node %s has epoch %d, which the API server lacks, and is asked for it",
			witness.Name, witness.Status.Epoch)
	}
	p.placement.Layout = layout
	p.announce(fine.because("LayoutRecovered", "Epoch %d was recovered from the agent of node %s", layout.Epoch, witness.Name))
	return nil
}

// findWitness returns the member with the latest layout, if the ConfigMap should have that. A pool without data gives
// way to one with data that no other repository has.
func (p *repositoryReconciliation) findWitness(ctx context.Context) (witness *v1alpha1.StorageNode, _ error) {
	layout, orphaned := p.placement.Layout, map[string]bool{}
	for _, member := range p.members {
		if member.Status.PoolID != layout.PoolID && bytesOf(member.Status.Used) > 0 {
			orphaned[member.Status.PoolID] = true
		}
	}
	if len(orphaned) == 0 || p.holdsData() {
		clear(orphaned)
	} else if err := p.eachOtherPool(ctx, func(id string) { delete(orphaned, id) }); err != nil {
		return nil, err
	}

	for _, name := range slices.Sorted(maps.Keys(p.members)) {
		member := p.members[name]
		later := member.Status.PoolID == layout.PoolID && member.Status.Epoch > int64(layout.Epoch)
		if member.Status.AwaySince == nil && member.Status.Epoch > 0 && (later || orphaned[member.Status.PoolID]) &&
			(witness == nil || member.Status.Epoch > witness.Status.Epoch) {
			witness = member
		}
	}
	return witness, nil
}

// holdsData reports whether any member has a copy or a volume of the pool, or is receiving an image.
func (p *repositoryReconciliation) holdsData() bool {
	for _, member := range p.members {
		s := &member.Status
		if s.PoolID == p.placement.Layout.PoolID && (bytesOf(s.Used) > 0 || len(s.Imports)+len(s.Volumes) > 0) {
			return true
		}
	}
	return false
}

func (p *repositoryReconciliation) eachOtherPool(ctx context.Context, visit func(poolID string)) error {
	var configMaps corev1.ConfigMapList
	err := p.client.List(ctx, &configMaps, client.InNamespace(p.Namespace), client.HasLabels{kube.RepositoryLabel}, shared)
	for i := range configMaps.Items {
		if other, err := kube.ReadPlacement(&configMaps.Items[i]); err == nil && configMaps.Items[i].Name != p.configMap.Name {
			visit(other.Layout.PoolID)
		}
	}
	return err
}
