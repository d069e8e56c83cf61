package config_test

import (
	"os"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/yaml"

	"github.com/paceline-io/paceline/internal/pool"
)

func podOf(t *testing.T, name string) corev1.PodSpec {
	t.Helper()
	text, err := os.ReadFile("node/" + name + ".yaml")
	var daemonSet appsv1.DaemonSet
	if err == nil {
		err = yaml.UnmarshalStrict(text, &daemonSet)
	}
	if err != nil {
		t.Fatal(err)
	}
	return daemonSet.Spec.Template.Spec
}

func TestNodePodsOutlastTheirGuests(t *testing.T) {
	for _, name := range []string{"agent", "mounter"} {
		pod := podOf(t, name)
		if limits := pod.Containers[0].Resources.Limits; pod.PriorityClassName != "system-node-critical" || limits != nil {
			t.Errorf("the %s has priority class %q and limits %v", name, pod.PriorityClassName, limits)
		}
	}
}

func TestAgentRequestsMoreThanTheDefaultMemoryCache(t *testing.T) {
	request := podOf(t, "agent").Containers[0].Resources.Requests.Memory()
	if cache := pool.DefaultSettings().MemoryCacheBytes; request.Value() <= cache {
		t.Errorf("the agent requests %v, and its cache takes %d bytes", request, cache)
	}
}
