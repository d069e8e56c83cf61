package kubesync

import (
	"slices"
	"testing"

	"k8s.io/apimachinery/pkg/types"
)

func TestPodsOfTargets(t *testing.T) {
	got := podsOf([]string{
		"/var/lib/kubelet/pods/b/volumes/kubernetes.io~csi/disk/mount",
		"/var/lib/kubelet/pods/b/volume-subpaths/disk/vm/0",
		"/data/pods/kubelet/pods/c/volumes/kubernetes.io~csi/pvc-1/mount",
		"/var/lib/kubelet/plugins/kubernetes.io/csi/volumeDevices/publish/pvc-2/a",
		"/var/lib/kubelet/elsewhere",
	})
	if !slices.Equal(got, []types.UID{"a", "b", "c"}) {
		t.Errorf("got %q", got)
	}
}
