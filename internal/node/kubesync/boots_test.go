package kubesync

import (
	"slices"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"sigs.k8s.io/controller-runtime/pkg/envtest"
	"sigs.k8s.io/yaml"

	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/testenv"
)

var eventNames = map[pool.InstanceEvent]string{
	pool.PodReady: "", pool.GuestStarting: " starting", pool.GuestAgentConnected: " connected", pool.GuestMigrated: " migrated",
}

// newGuest creates a VirtualMachineInstance and its launcher, as KubeVirt would.
func newGuest(t *testing.T, node string) (*unstructured.Unstructured, *corev1.Pod) {
	t.Helper()
	guest := &unstructured.Unstructured{}
	check(t, yaml.Unmarshal([]byte("{apiVersion: kubevirt.io/v1, kind: VirtualMachineInstance, spec: {domain: {devices: {}}}}"), guest))
	guest.SetNamespace("default")
	guest.SetName(unique("guest"))
	guest.SetLabels(map[string]string{kube.InstanceNodeLabel: node})
	create(t, guest)
	pod := newPod(t, node)
	label(t, pod, map[string]string{kube.ComponentLabel: kube.Launcher, kube.InstanceLabel: string(guest.GetUID())})
	return guest, pod
}

func label(t *testing.T, pod *corev1.Pod, labels map[string]string) {
	t.Helper()
	check(t, admin.Patch(t.Context(), pod, mergePatch(t, "metadata", metav1.ObjectMeta{Labels: labels})))
}

func setGuestCondition(t *testing.T, guest *unstructured.Unstructured, kind string) {
	t.Helper()
	check(t, admin.Patch(t.Context(), guest, mergePatch(t, "status", map[string][]map[string]string{"conditions": {{"type": kind, "status": "True"}}})))
}

func TestLaunchersAreFollowedAsGuests(t *testing.T) {
	needServer(t)
	_, err := envtest.InstallCRDs(server.Config, envtest.CRDInstallOptions{
		Paths: []string{testenv.KubeVirtDefinitions(t, "../../..")}, MaxTime: server.ControlPlaneStartTimeout,
	})
	check(t, err)
	self, engine := newNode(t).Name, &puppet{hold: make(chan struct{})}
	close(engine.hold)
	withAgent, withAgentPod := newGuest(t, self)
	plain, plainPod := newGuest(t, self)
	moved, movedPod := newGuest(t, self)
	_, pendingPod := newGuest(t, self)
	label(t, movedPod, map[string]string{kube.MigrationLabel: "a-migration"})
	setGuestCondition(t, moved, "AgentConnected")
	var report pool.Report
	for id, pod := range map[string]*corev1.Pod{"agent": withAgentPod, "plain": plainPod, "moved": movedPod, "pending": pendingPod} {
		report.Volumes = append(report.Volumes, pool.Volume{Spec: pool.VolumeSpec{ID: id, Instance: string(pod.UID)}})
	}
	engine.setReport(report)
	told := func() []string {
		return locked(engine, func() []string { return slices.Compact(slices.Sorted(slices.Values(engine.events))) })
	}

	stop := run(t, linkConfig(t, self, engine))
	for _, pod := range []*corev1.Pod{withAgentPod, plainPod, movedPod} {
		setStatus(t, pod, corev1.PodStatus{Phase: corev1.PodRunning})
	}
	// A readiness gate holds back the target of a migration, and a probe may hold back any launcher.
	setReady(t, plainPod, corev1.ConditionTrue)
	eventually(t, "the launchers to run", func() bool { return len(told()) >= 3 })
	setGuestCondition(t, plain, "Ready")
	setGuestCondition(t, withAgent, "AgentConnected")
	eventually(t, "the guest agent", func() bool { return len(told()) >= 4 })
	stop()
	if got, want := told(), []string{"agent connected", "agent starting", "moved migrated", "plain starting"}; !slices.Equal(got, want) {
		t.Errorf("the engine was told %q, want %q", got, want)
	}
}
