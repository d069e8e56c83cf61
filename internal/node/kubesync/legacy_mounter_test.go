package kubesync

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/pool"
)

func TestAgentSaysWhenTheLegacyMounterCanGo(t *testing.T) {
	needServer(t)
	engine := &puppet{report: pool.Report{Volumes: []pool.Volume{{Spec: pool.VolumeSpec{ID: "old"}}, {Spec: pool.VolumeSpec{ID: "new"}}}}}
	config := linkConfig(t, newNode(t).Name, engine)
	var answers atomic.Bool
	config.NeedsLegacyMounter = func(_ context.Context, volumes []string) (bool, error) {
		if !answers.Load() {
			return false, errors.New("the mounter does not answer")
		}
		return slices.Contains(volumes, "old"), nil
	}
	run(t, config)
	awaitUse := func(want v1alpha1.MounterUse) {
		t.Helper()
		awaitStatus(t, config.Node, "the use "+string(want), func(s v1alpha1.StorageNodeStatus) bool { return hasReported(s) && s.LegacyMounter == want })
	}
	awaitUse("")
	answers.Store(true)
	awaitUse(v1alpha1.MounterInUse)
	engine.mu.Lock()
	engine.report.Volumes = engine.report.Volumes[1:]
	engine.mu.Unlock()
	awaitUse(v1alpha1.MounterUnused)
}
