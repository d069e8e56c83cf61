package kubesync

import (
	"log/slog"
	"os"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/pool"
)

// taintedAgent configures an agent with the manifest's tolerations and those given, on a node with the taint gpu.
func taintedAgent(t *testing.T, engine Engine, more ...corev1.Toleration) (*corev1.Node, Config) {
	t.Helper()
	text, err := os.ReadFile("../../../config/node/agent.yaml")
	check(t, err)
	var agents appsv1.DaemonSet
	check(t, yaml.Unmarshal(text, &agents))
	node := newNode(t)
	node.Spec.Taints = []corev1.Taint{{Key: "gpu", Effect: corev1.TaintEffectNoSchedule}}
	check(t, admin.Update(t.Context(), node))
	config := linkConfig(t, node.Name, engine)
	config.Pod = create(t, &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: unique("agent")},
		Spec: corev1.PodSpec{
			NodeName: node.Name, Containers: []corev1.Container{{Name: "agent", Image: "paceline"}},
			Tolerations: append(agents.Spec.Template.Spec.Tolerations, more...),
		},
	}).Name
	return node, config
}

func hasReported(status v1alpha1.StorageNodeStatus) bool { return status.Address != "" }

func TestTaintedNodeJoinsOnceItsTaintIsGone(t *testing.T) {
	needServer(t)
	node, config := taintedAgent(t, &puppet{})
	log := &testLog{}
	config.Log = slog.New(slog.NewTextHandler(log, nil))
	run(t, config)
	eventually(t, "the agent to name the taint", func() bool {
		log.mu.Lock()
		defer log.mu.Unlock()
		return strings.Contains(log.lines.String(), "gpu:NoSchedule")
	})
	if admin.Get(t.Context(), client.ObjectKeyFromObject(node), storageNode(node.Name)) == nil {
		t.Fatal("the tainted node has a StorageNode")
	}
	node.Spec.Taints = nil
	check(t, admin.Update(t.Context(), node))
	awaitStatus(t, node.Name, "a report", hasReported)
}

func TestTaintKeepsOutNeitherAMemberNorANodeThatIsTolerated(t *testing.T) {
	needServer(t)
	_, tolerated := taintedAgent(t, &puppet{}, corev1.Toleration{Key: "gpu", Operator: corev1.TolerationOpExists})
	_, wiped := taintedAgent(t, &puppet{})
	create(t, storageNode(wiped.Node))
	_, restored := taintedAgent(t, &puppet{})
	check(t, restored.Engine.Apply(t.Context(), pool.State{Layout: pool.NewLayout("pool")}))
	for what, config := range map[string]Config{"a tolerated taint": tolerated, "a wiped disk": wiped, "no StorageNode": restored} {
		run(t, config)
		awaitStatus(t, config.Node, "the report of a node with "+what, hasReported)
	}
}
