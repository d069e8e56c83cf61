package csi_test

import (
	"context"
	"path/filepath"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"

	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/internal/cli/volumes"
	"github.com/paceline-io/paceline/internal/testenv/mountertest"
)

// upgrade starts a named mounter beside the node's, and a driver that gives it the new mounts.
func (n *node) upgrade(name string) {
	n.stopDriver()
	n.MounterSocket = filepath.Join(filepath.Dir(n.MounterSocket), "mounter-"+name+".sock")
	config := mounter.Config{Name: name, Socket: n.MounterSocket, StateDir: n.t.TempDir(), KubeletDir: n.KubeletDir, Log: n.Log}
	n.t.Cleanup(mountertest.Start(n.t, func(ctx context.Context) error { return mounter.Serve(ctx, config) }))
	dial(n.t, n.MounterSocket)
	n.startDriver()
}

func TestVolumeOfTheLegacyMounterLivesUntilItIsUnpublished(t *testing.T) {
	n := newNode(t)
	must(t, n.publish(n.request()))
	n.upgrade("v2")
	must(t, n.publish(n.request()))
	if err := volumes.Unpublish(t.Context(), n.KubeletDir, n.MounterSocket, "csi-1"); err == nil || !strings.Contains(err.Error(), "still mounted") {
		t.Errorf("deleting the volume gives %v", err)
	}
	n.wantLeft(1, 1)
	n.finish()
}

func TestMountOfAnUnknownMounterIsNotTakenForUnpublished(t *testing.T) {
	n := newNode(t)
	n.upgrade("other")
	must(t, n.publish(n.request()))
	other := mounter.NewClient(n.MounterSocket)
	n.upgrade("v2")
	wantStatus(t, n.unpublish(t.Context(), n.target), codes.Unavailable, "a mounter of another name")
	n.wantLeft(1, 1)
	must(t, other.Unmount(t.Context(), n.target, "csi-1"))
	n.finish()
}
