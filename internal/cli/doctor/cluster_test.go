package doctor

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client/fake"
	"sigs.k8s.io/yaml"

	"github.com/paceline-io/paceline/internal/kube/kubectl"
)

// stockAgent returns a Ready pod of the agents' manifest.
func stockAgent(t *testing.T, node string) *corev1.Pod {
	t.Helper()
	text, err := os.ReadFile("../../../config/node/agent.yaml")
	var agents appsv1.DaemonSet
	if err == nil {
		err = yaml.Unmarshal(text, &agents)
	}
	if err != nil {
		t.Fatal(err)
	}
	pod := &corev1.Pod{ObjectMeta: agents.Spec.Template.ObjectMeta, Spec: agents.Spec.Template.Spec}
	pod.Spec.NodeName, pod.Status.Conditions = node, []corev1.PodCondition{{Type: corev1.PodReady, Status: corev1.ConditionTrue}}
	return pod
}

func TestShutdownNeedsBothGracePeriods(t *testing.T) {
	kubelets := map[string]struct {
		config string
		want   Result
	}{
		"default":     {`"shutdownGracePeriod": "0s", "shutdownGracePeriodCriticalPods": "0s"`, Warning},
		"no-critical": {`"shutdownGracePeriod": "1m0s", "shutdownGracePeriodCriticalPods": "0s"`, Warning},
		"no-guests":   {`"shutdownGracePeriod": "30s", "shutdownGracePeriodCriticalPods": "30s"`, Warning},
		"both":        {`"shutdownGracePeriod": "1m30s", "shutdownGracePeriodCriticalPods": "30s"`, OK},
		"by-priority": {`"shutdownGracePeriodByPodPriority": [{"priority": 0}, {"priority": 2000000000}]`, OK},
	}
	routes := http.NewServeMux()
	for node, kubelet := range kubelets {
		routes.HandleFunc("GET /api/v1/nodes/"+node+"/proxy/configz", func(w http.ResponseWriter, _ *http.Request) {
			fmt.Fprintf(w, `{"kubeletconfig": {%s}}`, kubelet.config)
		})
	}
	server := httptest.NewServer(routes)
	defer server.Close()
	flags := kubectl.Flags{Kubeconfig: filepath.Join(t.TempDir(), "kubeconfig")}
	flags.ClusterInfo.Server = server.URL
	if err := os.WriteFile(flags.Kubeconfig, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	cluster, err := flags.Connect()
	if err != nil {
		t.Fatal(err)
	}
	s := &survey{cluster: cluster}
	for node, kubelet := range kubelets {
		if got := s.shutdown(t.Context(), node); got.Result != kubelet.want || strings.Contains(got.Found, "cannot be read") {
			t.Errorf("node %s: %+v", node, got)
		}
	}
	if got := s.shutdown(t.Context(), "absent"); got.Result != Warning || !strings.Contains(got.Found, "cannot be read") {
		t.Errorf("without a kubelet: %+v", got)
	}
}

func TestOnlyATaintExcusesAMissingStorageNode(t *testing.T) {
	for want, taints := range map[Result][]corev1.Taint{OK: {{Key: "gpu", Effect: corev1.TaintEffectNoSchedule}}, Failed: nil} {
		node := &corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: "a"}, Spec: corev1.NodeSpec{Taints: taints}}
		s := &survey{cluster: &kubectl.Cluster{Client: fake.NewFakeClient(node)}, pods: corev1.PodList{Items: []corev1.Pod{*stockAgent(t, "a")}}}
		if got := s.store(t.Context(), "a"); got.Result != want {
			t.Errorf("with taints %v: %+v", taints, got)
		}
	}
}

func TestAgentNeedsATypeOnlyUnderSELinux(t *testing.T) {
	const labelled = "system_u:system_r:spc_t:s0"
	untyped := stockAgent(t, "a")
	untyped.Spec.SecurityContext.SELinuxOptions = nil
	for _, test := range []struct {
		process string
		agent   *corev1.Pod
		want    Result
	}{{"unconfined", untyped, OK}, {labelled, untyped, Warning}, {labelled, stockAgent(t, "a"), OK}} {
		checks := []Check{Host{Root: fstest.MapFS{"proc/self/attr/current": {Data: []byte(test.process)}}}.selinux()}
		if checkAgentType(checks, test.agent); checks[0].Result != test.want {
			t.Errorf("as %s, with %+v: %+v", test.process, test.agent.Spec.SecurityContext.SELinuxOptions, checks[0])
		}
	}
}

func TestMounterIsTheOneThatTheAgentCalls(t *testing.T) {
	pod := func(component string) corev1.Pod {
		p := stockAgent(t, "a")
		p.Name, p.Labels = component, map[string]string{componentLabel: component}
		return *p
	}
	agent, oldAgent, legacy, current := *stockAgent(t, "a"), pod("agent"), pod(legacyMounter), pod(currentMounter)
	for name, test := range map[string]struct {
		pods       []corev1.Pod
		want       Result
		saysLegacy bool
	}{
		"a new installation": {[]corev1.Pod{agent, current}, OK, false},
		"the first release":  {[]corev1.Pod{oldAgent, legacy}, OK, false},
		"both mounters":      {[]corev1.Pod{agent, legacy, current}, OK, true},
		"no new mounter":     {[]corev1.Pod{agent, legacy}, Failed, true},
		"no legacy mounter":  {[]corev1.Pod{oldAgent, current}, Failed, false},
	} {
		got := (&survey{pods: corev1.PodList{Items: test.pods}}).mounter("a")
		if got.Result != test.want || strings.Contains(got.Found, "legacy") != test.saysLegacy {
			t.Errorf("with %s: %+v", name, got)
		}
	}
}
