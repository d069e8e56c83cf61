package csi_test

import (
	"strings"
	"testing"

	"github.com/paceline-io/paceline/internal/cli/volumes"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/testenv/mountertest"
)

func TestForgottenVolumeIsDeletedUnlessItIsMounted(t *testing.T) {
	for _, mode := range []string{"mode=File", "mode=Socket"} {
		n := newNode(t)
		must(t, n.publish(n.request(mode)))
		mounts := len(mountertest.Mounts(t, n.KubeletDir))
		if err := volumes.Unpublish(t.Context(), n.KubeletDir, n.MounterSocket, "csi-1"); err == nil || !strings.Contains(err.Error(), "still mounted at "+n.target) {
			t.Errorf("deleting a volume that is mounted with %s gives %v", mode, err)
		}
		n.wantLeft(1, mounts)

		must(t, n.engine.CreateVolume(t.Context(), pool.VolumeSpec{ID: "csi-2", Instance: "uid-2"}))
		must(t, volumes.Unpublish(t.Context(), n.KubeletDir, n.MounterSocket, "csi-2"))
		n.wantLeft(1, mounts)
		n.finish()
	}
}
