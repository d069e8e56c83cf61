package kubesync

import (
	"context"
	"time"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/base/wake"
)

const legacyMounterInterval = 2 * time.Second

// watchLegacyMounter tells the operator when the node's legacy mounter can go. That one gets no new mounts, so the answer
// is then final.
func (l *Link) watchLegacyMounter(ctx context.Context) {
	if l.config.NeedsLegacyMounter == nil {
		return
	}
	for next := time.Duration(0); wake.Sleep(ctx, next); next = legacyMounterInterval {
		var volumes []string
		for _, volume := range l.config.Engine.Report().Volumes {
			volumes = append(volumes, volume.Spec.ID)
		}
		needed, err := l.config.NeedsLegacyMounter(ctx, volumes)
		switch {
		case err != nil:
			l.log.Debug("Cannot tell whether the legacy mounter is in use", "error", err)
		case needed:
			l.legacyMounter.Store(new(v1alpha1.MounterInUse))
		default:
			l.legacyMounter.Store(new(v1alpha1.MounterUnused))
			return
		}
	}
}
