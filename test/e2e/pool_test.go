//go:build e2e

package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/paceline-io/paceline/api/v1alpha1"
)

const lostTaint = "example.com/lost=true:NoExecute"

// chunksOn returns the names of the files in a node's store. find fails if one is deleted while it looks.
func chunksOn(t *testing.T, node string) []string {
	t.Helper()
	return strings.Fields(untilDone(t, "docker", "exec", node, "find", "/var/lib/paceline/chunks", "-type", "f", "-printf", `%f\n`))
}

// awaitTwoCopies waits until each chunk is on exactly two of the nodes, and returns how many each node has.
func awaitTwoCopies(t *testing.T, nodes ...string) (held []int) {
	t.Helper()
	eventually(t, func() error {
		copies := map[string]int{}
		held = nil
		for _, node := range nodes {
			chunks := chunksOn(t, node)
			held = append(held, len(chunks))
			for _, chunk := range chunks {
				copies[chunk]++
			}
		}
		for chunk, n := range copies {
			if n != 2 {
				return fmt.Errorf("chunk %s has %d copies on %v", chunk, n, nodes)
			}
		}
		return nil
	})
	return held
}

func (s *story) changeCapacity(t *testing.T) {
	forget(t, "caches")
	before := repository(t).Status
	smaller := before.Nodes[0].Capacity.Value() / 4
	patch(t, "storagenode/"+before.Nodes[0].Name, fmt.Sprintf(`{"spec": {"capacity": "%d"}}`, smaller))
	eventually(t, func() error {
		if after := repository(t).Status; after.Epoch <= before.Epoch || after.Nodes[0].Capacity.Value() != smaller {
			return fmt.Errorf("after an override at epoch %d the repository has %+v", before.Epoch, after)
		}
		return nil
	})
	s.requirePristine(t, s.readers[0]) // while copies move

	awaitEpochReached(t)
	held := awaitTwoCopies(t, workers...)
	t.Logf("with capacities 1:4:4, the nodes hold %v chunks", held)
	if ratio := float64(held[1]+held[2]) / float64(held[0]); ratio < 6.5 || ratio > 10 {
		t.Errorf("the large nodes hold %.1f times as much as the small one, not 8", ratio)
	}
	qemuIO(t, s.writer, "read")
	show(t, "get", "imagerepositories,storagenodes")
}

// spareNode returns a worker that runs neither the writer nor the web server.
func (s *story) spareNode(t *testing.T) string {
	needed := []string{get[corev1.Pod](t, "pod", s.writer).Spec.NodeName, get[corev1.Pod](t, "-n", web, "pod", "server").Spec.NodeName}
	return slices.DeleteFunc(slices.Clone(workers), func(node string) bool { return slices.Contains(needed, node) })[0]
}

func (s *story) drain(t *testing.T) {
	node := s.spareNode(t)
	patch(t, "storagenode/"+node, `{"spec": {"drain": true}}`)
	awaitCondition(t, "", "storagenode/"+node, v1alpha1.ConditionSafeToRemove, metav1.ConditionFalse, "HoldsVolumes")
	if left := chunksOn(t, node); len(left) > 0 {
		t.Errorf("the drained node has %d chunks", len(left))
	}
	kubectl(t, "drain", node, "--ignore-daemonsets", "--delete-emptydir-data", "--force")
	awaitCondition(t, "", "storagenode/"+node, v1alpha1.ConditionSafeToRemove, metav1.ConditionTrue, "")
	show(t, "get", "storagenodes", "-o", "wide")

	patch(t, "storagenode/"+node, `{"spec": {"drain": false}}`)
	awaitEpochReached(t)
	awaitTwoCopies(t, workers...)
}

// loseNode takes the agent off the node that drain has left without pods, and wipes its disk.
func (s *story) loseNode(t *testing.T) {
	node := s.spareNode(t)
	others := slices.DeleteFunc(slices.Clone(workers), func(other string) bool { return other == node })
	if len(chunksOn(t, node)) == 0 {
		t.Fatal("the node has nothing to lose")
	}
	kubectl(t, "taint", "node", node, lostTaint)
	kubectl(t, "label", "node", node, excludeLabel+"=true")
	kubectl(t, "wait", "-n", system, "--for=delete", "--timeout=2m", "pods", "--field-selector=spec.nodeName="+node, "-l", "paceline.io/role=agent")
	onNode(t, node, "rm -rf /var/lib/paceline")
	awaitCondition(t, "", "storagenode/"+node, v1alpha1.ConditionReady, metav1.ConditionFalse, "Away")

	patch(t, "imagerepository/default", `{"spec": {"rebalance": {"lostAfter": "5s"}}}`)
	awaitCondition(t, "", "storagenode/"+node, v1alpha1.ConditionSafeToRemove, metav1.ConditionTrue, "")
	awaitTwoCopies(t, others...)
	show(t, "get", "imagerepositories,storagenodes")
	forget(t, "caches")
	qemuIO(t, s.writer, "read")
	for _, pod := range podsOf(t, "disks") {
		if pod.Name != s.writer && pod.Status.Phase == corev1.PodRunning {
			s.requirePristine(t, pod.Name)
			break
		}
	}

	patch(t, "imagerepository/default", `{"spec": {"rebalance": {"lostAfter": "10m"}}}`)
	kubectl(t, "label", "node", node, excludeLabel+"-")
	awaitEpochReached(t) // a member returns in spite of its taint
	kubectl(t, "taint", "node", node, lostTaint+"-")
	kubectl(t, "uncordon", node)
	awaitTwoCopies(t, workers...)
}

// deleteImages is called once no pod has a volume.
func deleteImages(t *testing.T) {
	t.Helper()
	patch(t, "imagerepository/default", `{"spec": {"deletionGrace": "1s"}}`)
	kubectl(t, "delete", "diskimages", "--all", "-A")
	eventually(t, func() error {
		for _, node := range workers {
			if left := chunksOn(t, node); len(left) > 0 {
				return fmt.Errorf("with no image left, %s has %d chunks", node, len(left))
			}
		}
		return nil
	})
}
