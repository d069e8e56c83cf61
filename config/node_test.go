package config_test

import (
	"os"
	"slices"
	"testing"

	"github.com/go-logr/logr"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/yaml"

	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
)

func podOf(t *testing.T, name string) corev1.PodSpec {
	t.Helper()
	return templateOf(t, name).Spec
}

func templateOf(t *testing.T, name string) corev1.PodTemplateSpec {
	t.Helper()
	text, err := os.ReadFile("node/" + name + ".yaml")
	var daemonSet appsv1.DaemonSet
	if err == nil {
		err = yaml.UnmarshalStrict(text, &daemonSet)
	}
	if err != nil {
		t.Fatal(err)
	}
	return daemonSet.Spec.Template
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

func TestNodePodsStayThroughTaintsAndScaleDowns(t *testing.T) {
	for _, name := range []string{"agent", "mounter"} {
		pod := templateOf(t, name)
		if pod.Annotations["cluster-autoscaler.kubernetes.io/enable-ds-eviction"] != "false" {
			t.Errorf("the cluster autoscaler may evict the %s", name)
		}
		for _, effect := range []corev1.TaintEffect{corev1.TaintEffectNoSchedule, corev1.TaintEffectNoExecute} {
			if !slices.ContainsFunc(pod.Spec.Tolerations, func(t corev1.Toleration) bool {
				return t.TolerationSeconds == nil && t.ToleratesTaint(logr.Discard(), &corev1.Taint{Key: "any", Effect: effect}, false)
			}) {
				t.Errorf("the %s does not tolerate %s", name, effect)
			}
		}
	}
}

func TestOperatorStartsWhereEveryNodeHasTheStartupTaint(t *testing.T) {
	text, err := os.ReadFile("operator/deployment.yaml")
	var operator appsv1.Deployment
	if err == nil {
		err = yaml.UnmarshalStrict(text, &operator)
	}
	if err != nil || !slices.ContainsFunc(operator.Spec.Template.Spec.Tolerations, func(t corev1.Toleration) bool {
		return t.ToleratesTaint(logr.Discard(), &corev1.Taint{Key: kube.StartupTaint, Effect: corev1.TaintEffectNoSchedule}, false)
	}) {
		t.Errorf("the operator does not tolerate the taint that only it removes (%v)", err)
	}
}

func TestOnlyAnAdministratorsTolerationsLetATaintedNodeJoin(t *testing.T) {
	stock := slices.Clip(podOf(t, "agent").Tolerations)
	all := corev1.Toleration{Operator: corev1.TolerationOpExists, Effect: corev1.TaintEffectNoSchedule}
	for title, test := range map[string]struct {
		tolerations []corev1.Toleration
		effect      corev1.TaintEffect
		joins       bool
	}{
		"NoSchedule":            {stock, corev1.TaintEffectNoSchedule, false},
		"NoExecute":             {stock, corev1.TaintEffectNoExecute, false},
		"PreferNoSchedule":      {stock, corev1.TaintEffectPreferNoSchedule, true},
		"a toleration added":    {append(stock, all), corev1.TaintEffectNoSchedule, true},
		"another one added":     {append(stock, all), corev1.TaintEffectNoExecute, false},
		"a patch that replaces": {[]corev1.Toleration{all}, corev1.TaintEffectNoSchedule, true},
	} {
		node := &corev1.Node{Spec: corev1.NodeSpec{Taints: []corev1.Taint{{Key: "gpu", Effect: test.effect}}}}
		if taint := kube.BarringTaint(node, &corev1.Pod{Spec: corev1.PodSpec{Tolerations: test.tolerations}}); (taint == nil) != test.joins {
			t.Errorf("with %s, the barring taint is %v", title, taint)
		}
	}
}

func TestAgentAndProbeNameTheMounterThatRuns(t *testing.T) {
	agent, mounter := templateOf(t, "agent"), podOf(t, "mounter").Containers[0]
	name := agent.Labels[kube.MounterLabel]
	if name != kube.MounterName || !slices.Contains(agent.Spec.Containers[0].Args, "--mounter-name="+name) {
		t.Errorf("the agent has the label %q and the arguments %q", name, agent.Spec.Containers[0].Args)
	}
	for _, command := range [][]string{mounter.Args, mounter.ReadinessProbe.Exec.Command} {
		if !slices.Contains(command, "--name="+name) {
			t.Errorf("%q does not name the mounter %s", command, name)
		}
	}
}
