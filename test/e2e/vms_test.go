//go:build e2e

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/testenv"
)

const vmCount = 2

// virtualMachines boots the sample twice from cold caches. Only the first worker has QEMU's image.
func (s *story) virtualMachines(t *testing.T) {
	definitions := testenv.KubeVirtDefinitions(t, "../..")
	kubectl(t, "delete", "--ignore-not-found", "-f", definitions)
	kubectl(t, "apply", "-f", config+"/kubevirt/multideployment.yaml")
	patch(t, "multideployment/vms", `{"spec": {"replicas": 0, "virtualMachineTemplate": {"spec": {"template": {"spec": {
		"nodeSelector": {"kubernetes.io/hostname": "`+workers[0]+`"}}}}}}}`)
	awaitCondition(t, "default", "multideployment/vms", v1alpha1.ConditionReady, metav1.ConditionFalse, "KubeVirtNotInstalled")
	kubectl(t, "create", "-f", definitions)
	kubectl(t, "wait", "--for=condition=Established", "--timeout=2m", "-f", definitions)

	first := rollOutVMs(t, kubeVirtStandIn{story: s}, v1alpha1.EndedByQuiet)
	stopVMs(t)
	second := rollOutVMs(t, kubeVirtStandIn{story: s, guestAgent: true}, v1alpha1.EndedByGuestAgent)
	if second.Rollout.ID == first.Rollout.ID || second.Chunks.Hits == 0 || second.Chunks.OnDemand >= first.Chunks.OnDemand {
		t.Errorf("rollout %s had the chunks %+v, and rollout %s %+v", first.Rollout.ID, *first.Chunks, second.Rollout.ID, *second.Chunks)
	}
	if second.Speedup == nil {
		t.Error("the second rollout has no speedup")
	}

	path := filepath.Join(t.TempDir(), "vms.html")
	kubectl(t, "paceline", "report", "vms", "--file", path)
	if page, err := os.ReadFile(path); err != nil || !strings.Contains(string(page), "vms-1") || !strings.Contains(string(page), "guest agent") {
		t.Errorf("the report names neither a VM nor the end of its boot (%v):\n%s", err, page)
	}
	kubectl(t, "delete", "multideployment", "vms")
	awaitNoVMs(t)
}

func rollOutVMs(t *testing.T, standIn kubeVirtStandIn, end v1alpha1.BootEnd) v1alpha1.MultiDeploymentStatus {
	forget(t, "caches")
	kubectl(t, "scale", "multideployment", "vms", "--replicas", strconv.Itoa(vmCount))
	ran := standIn.run(t, vmCount)
	awaitCondition(t, "default", "multideployment/vms", v1alpha1.ConditionBooted, metav1.ConditionTrue, "")
	awaitReady(t, "default", "multideployment/vms")
	show(t, "get", "multideployment/vms", "-o", "wide")

	status := get[v1alpha1.MultiDeployment](t, "multideployment", "vms").Status
	t.Logf("QEMU ran for %v: boot %+v, chunks %+v", ran, *status.Boot, *status.Chunks)
	// Debian reads a few hundred chunks, and a pod that is merely Ready has read one.
	read := status.Chunks.Hits + status.Chunks.OnDemand + status.Chunks.Local
	if boot := status.Boot; boot.EndedBy != end || boot.Replicas != vmCount || !boot.Cold || boot.Fastest.Duration < time.Second || read < 100*vmCount {
		t.Errorf("want %d cold boots of Debian that end by %s", vmCount, end)
	}
	// The news of a guest agent comes after QEMU has ended, so only this end is bound by that time.
	if end == v1alpha1.EndedByQuiet && status.Boot.Slowest.Duration > ran {
		t.Error("the boot time includes the quiet, or the time before QEMU started")
	}
	return status
}

func stopVMs(t *testing.T) {
	kubectl(t, "scale", "multideployment", "vms", "--replicas", "0")
	awaitCondition(t, "default", "multideployment/vms", v1alpha1.ConditionReady, metav1.ConditionTrue, "ScaledToZero")
	awaitNoVMs(t)
}

// awaitNoVMs waits for the garbage collector, which takes up to 30 s to learn of new kinds.
func awaitNoVMs(t *testing.T) {
	t.Helper()
	eventually(t, func() error {
		left := kubectl(t, "get", "virtualmachines,pods,pvc", "-l", "paceline.io/multideployment=vms", "-o", "name")
		if claims := kubectl(t, "get", "pv", "-o", "jsonpath={.items[*].spec.claimRef.name}"); left != "" || strings.Contains(claims, "vms-") {
			return fmt.Errorf("there are still %q, and volumes of the claims %q", left, claims)
		}
		return nil
	})
}
