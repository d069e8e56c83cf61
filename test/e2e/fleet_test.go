//go:build e2e

package e2e

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/paceline-io/paceline/api/v1alpha1"
)

// fleetSize is the number of replicas in the sample.
const fleetSize = 6

func (s *story) mountOptIn(t *testing.T) {
	s.applySample(t, "multideployment-filesystem.yaml")
	c := awaitCondition(t, "default", "multideployment/fleet", v1alpha1.ConditionReady, metav1.ConditionFalse, "MountNotAllowed")
	if !strings.Contains(c.Message, "mountNamespaces") {
		t.Errorf("the condition does not say what to change: %s", c.Message)
	}
	// The node refuses too, for a pod that the operator never sees.
	apply(t, strings.NewReplacer("namespace: "+tenant, "namespace: default", "imageNamespace: default", "mode: Filesystem").Replace(borrower))
	awaitRefusal(t, get[corev1.Pod](t, "pod", "borrower"), "mountNamespaces")
	kubectl(t, "delete", "pod", "borrower")

	s.applySample(t, "imagerepository-mount.yaml")
	pods := awaitPods(t, "fleet", fleetSize)
	for _, pod := range pods {
		log := kubectl(t, "logs", pod.Name)
		// Of these programs, the container's own image has only apt.
		for _, greeting := range []string{"systemd 2", "apt 2", "cloud-init 2", "serving with Python 3"} {
			if !strings.Contains(log, greeting) {
				t.Errorf("%s is Ready, and has not printed %q:\n%s", pod.Name, greeting, log)
			}
		}
	}
	options := strings.Split(strings.TrimSpace(inPod(t, pods[0].Name, "findmnt -n -o OPTIONS /disk")), ",")
	if !slices.Contains(options, "nodev") || !slices.Contains(options, "nosuid") {
		t.Errorf("the image is mounted with %v", options)
	}
	inPod(t, pods[0].Name, "echo mine >/disk/etc/mine; sync /disk/etc/mine")
	for _, pod := range pods[1:] {
		inPod(t, pod.Name, "test -e /disk/etc/passwd; test ! -e /disk/etc/mine")
	}
}

func (s *story) scale(t *testing.T) {
	scaleTo(t, "fleet", fleetSize+2)
	scaleTo(t, "fleet", 2)
}

// rollouts is the main job. Whether prefetch is faster on a machine that plays four nodes is reported, not asserted.
func (s *story) rollouts(t *testing.T) {
	patch(t, "imagerepository/default", `{"spec": {"disk": {"model": "sata-2011", "pace": true}}}`)
	t.Log("the nodes' disks are paced to the model sata-2011; their links are not paced")

	off := coldRollout(t, "prefetch off", v1alpha1.PrefetchOff, "caches", "profiles")
	if c := off.Chunks; c.Hits != 0 || c.Prefetched != 0 || c.OnDemand == 0 {
		t.Errorf("with prefetch off the chunks are %+v", c)
	}
	if recorded := recordedInstances(t); recorded != 0 {
		t.Errorf("with prefetch off %d instances were recorded", recorded)
	}

	first := coldRollout(t, "first", v1alpha1.PrefetchAdaptive, "caches")
	eventually(t, func() error {
		if recorded := recordedInstances(t); recorded < fleetSize {
			return fmt.Errorf("the profile has %d instances after a rollout of %d", recorded, fleetSize)
		}
		return nil
	})
	learned := coldRollout(t, "learned", v1alpha1.PrefetchAdaptive, "caches")
	if c := learned.Chunks; c.Hits == 0 || c.Prefetched == 0 || c.OnDemand >= off.Chunks.OnDemand {
		t.Errorf("with a profile the chunks are %+v, and with prefetch off %+v", c, off.Chunks)
	}

	for _, status := range []v1alpha1.MultiDeploymentStatus{first, learned} {
		speedup := status.Speedup
		if speedup == nil || speedup.Baseline != v1alpha1.BaselineMeasured || speedup.BaselineTime != off.Boot.Slowest {
			t.Fatalf("the speedup is %+v after a rollout with prefetch off that took %v", speedup, off.Boot.Slowest)
		}
		want := off.Boot.Slowest.Seconds() / status.Boot.Slowest.Seconds()
		if factor, err := strconv.ParseFloat(speedup.Factor, 64); err != nil || math.Abs(factor-want) > 0.02 {
			t.Errorf("the speedup is %q, and the boot times give %.2f", speedup.Factor, want)
		}
	}
	patch(t, "imagerepository/default", `{"spec": {"disk": null}}`)
}

// coldRollout stops the fleet, has the nodes forget, starts it again, and returns its status once it has booted.
func coldRollout(t *testing.T, name string, mode v1alpha1.PrefetchMode, reset ...string) v1alpha1.MultiDeploymentStatus {
	t.Helper()
	scaleTo(t, "fleet", 0)
	patch(t, "multideployment/fleet", fmt.Sprintf(`{"spec": {"prefetch": {"mode": %q}}}`, mode))
	forget(t, reset...)
	scaleTo(t, "fleet", fleetSize)
	awaitCondition(t, "default", "multideployment/fleet", v1alpha1.ConditionBooted, metav1.ConditionTrue, "")

	status := get[v1alpha1.MultiDeployment](t, "multideployment", "fleet").Status
	t.Logf("rollout: %s", name)
	table := show(t, "get", "multideployments", "fleet")
	boot := status.Boot
	if boot == nil || status.Chunks == nil || !boot.Cold || boot.Replicas != fleetSize {
		t.Fatalf("a cold rollout of %d has boot %+v and chunks %+v", fleetSize, boot, status.Chunks)
	}
	t.Logf("boot %+v, chunks %+v", *boot, *status.Chunks)
	if boot.Fastest.Duration <= 0 || boot.Median.Duration < boot.Fastest.Duration || boot.Slowest.Duration < boot.Median.Duration {
		t.Errorf("the boot times are out of order: %+v", boot)
	}
	columns := []string{strconv.Itoa(fleetSize), boot.Slowest.Duration.String(), strconv.FormatInt(status.Chunks.Hits, 10)}
	if status.Speedup != nil {
		columns = append(columns, status.Speedup.Factor, string(status.Speedup.Baseline))
	}
	for _, column := range columns {
		if !slices.Contains(strings.Fields(table), column) {
			t.Errorf("kubectl does not show %s", column)
		}
	}
	return status
}

// recordedInstances returns the number of boots in the fleet's profile.
func recordedInstances(t *testing.T) int64 {
	t.Helper()
	for _, profile := range debianImage(t).Status.Profiles {
		if profile.Namespace == "default" && profile.Name == "default" {
			return profile.Instances
		}
	}
	return 0
}

func scaleTo(t *testing.T, name string, replicas int) {
	t.Helper()
	kubectl(t, "scale", "multideployment", name, "--replicas", strconv.Itoa(replicas))
	awaitPods(t, name, replicas)
}

// awaitPods waits until a MultiDeployment has that many pods, all Ready and none on its way out. The kubelet removes
// a pod only after its volume, so the volumes of the others are gone too.
func awaitPods(t *testing.T, name string, replicas int) (pods []corev1.Pod) {
	t.Helper()
	eventually(t, func() error {
		d := get[v1alpha1.MultiDeployment](t, "multideployment", name)
		if s := d.Status; s.ObservedGeneration != d.Generation || int(s.Replicas) != replicas || int(s.ReadyReplicas) != replicas {
			return fmt.Errorf("%s should have %d ready pods, and has status %+v", name, replicas, s)
		}
		if pods = podsOf(t, name); len(pods) != replicas {
			return fmt.Errorf("%s should have %d pods, and has %d", name, replicas, len(pods))
		}
		return nil
	})
	return pods
}

func podsOf(t *testing.T, name string) []corev1.Pod {
	t.Helper()
	return get[corev1.PodList](t, "pods", "-l", "paceline.io/multideployment="+name).Items
}
