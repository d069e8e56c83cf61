package kubesync

import (
	"maps"
	"slices"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/tools/cache"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
)

func TestOnlyAnEmptyNodeOutsideTheLayoutIsAComputeNode(t *testing.T) {
	needServer(t)
	self, engine := newNode(t), &puppet{}
	empty, placed, holding := unique("empty"), unique("placed"), unique("holding")
	r := newRepository(t, self.Name, placed)
	for name, used := range map[string]int64{empty: 0, placed: 0, holding: 1 << 20} {
		setStatus(t, create(t, storageNode(name)), v1alpha1.StorageNodeStatus{
			Repository: r.Name, Role: v1alpha1.RoleCompute, AgentStatus: v1alpha1.AgentStatus{Address: "192.0.2.2:7420", Used: kube.Bytes(used)},
		})
	}
	run(t, linkConfig(t, self.Name, engine))
	r.admit(t, self.Name)
	eventually(t, "the one compute node", func() bool {
		state := engine.State()
		return len(state.Addresses) == 4 && slices.Equal(slices.Collect(maps.Keys(state.ComputeNodes)), []string{empty})
	})
	check(t, admin.Delete(t.Context(), storageNode(empty)))
	eventually(t, "it to go", func() bool {
		state := engine.State()
		return len(state.Addresses) == 3 && len(state.ComputeNodes) == 0
	})
}

func TestStartupTaintDoesNotKeepANodeFromJoining(t *testing.T) {
	needServer(t)
	node, config := taintedAgent(t, &puppet{})
	node.Spec.Taints = []corev1.Taint{{Key: kube.StartupTaint, Effect: corev1.TaintEffectNoSchedule}}
	check(t, admin.Update(t.Context(), node))
	run(t, config)
	awaitStatus(t, node.Name, "a report", hasReported)
}

func TestDeletedOwnerIsNotWaitedForIfTheBucketHasEverything(t *testing.T) {
	first, _, err := pool.NewLayout("pool").Next(map[string]int64{"former": 1 << 30}, 1)
	check(t, err)
	layout, _, err := first.Next(map[string]int64{"new": 1 << 30}, 1)
	check(t, err)
	for inBucket, want := range map[metav1.ConditionStatus]bool{metav1.ConditionFalse: true, metav1.ConditionTrue: false} {
		repository := &v1alpha1.ImageRepository{}
		repository.Status.Conditions = []metav1.Condition{{Type: v1alpha1.ConditionInObjectStore, Status: inBucket}}
		v := &view{nodes: informerCache[v1alpha1.StorageNode]{store: cache.NewStore(cache.MetaNamespaceKeyFunc)}}
		addresses := v.addressesOf("default", layout, pool.State{})
		v.departures.forget(addresses, v, repository, layout)
		if _, got := addresses["former"]; got != want {
			t.Errorf("with InObjectStore=%s, the agent waits: %t", inBucket, got)
		}
	}
}
