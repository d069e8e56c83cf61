package kubesync

import (
	"slices"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/testenv"
	"github.com/paceline-io/paceline/pkg/image"
)

func TestALargePoolSpreadsItsConfirmations(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		agents, deleted := make([]withdrawals, 1000), []types.UID{"image"}
		countDue := func(withdrawn, sent []types.UID) (n int) {
			for i := range agents {
				if agents[i].due(withdrawn, sent, len(agents)) {
					n++
				}
			}
			return n
		}
		countDue(deleted, nil)
		time.Sleep(5 * time.Second)
		if n := countDue(deleted, nil); n > 200 { // 50 are expected, with a deviation of 7
			t.Errorf("%d agents write within 5 s", n)
		}
		time.Sleep(95 * time.Second)
		if n := countDue(deleted, nil); n != len(agents) {
			t.Errorf("only %d agents write in the end", n)
		}
		if n := countDue(nil, deleted); n > 0 {
			t.Errorf("%d agents write that the image has gone", n)
		}
	})
}

func TestRootsReachTheAgentOnlyWithTheirTombstones(t *testing.T) {
	needServer(t)
	node, engine := newNode(t), &puppet{}
	run(t, linkConfig(t, node.Name, engine))
	r := newRepository(t, node.Name)
	r.admit(t, node.Name)
	engine.setReport(pool.Report{Withdrawn: []string{"first"}})
	awaitStatus(t, node.Name, "the confirmation", func(s v1alpha1.StorageNodeStatus) bool { return slices.Contains(s.WithdrawnImages, "first") })

	await := func(what string, tombstones int, want *pool.Roots) {
		t.Helper()
		eventually(t, what, func() bool {
			state := engine.State()
			return len(state.Tombstones) == tombstones && (state.Roots == nil) == (want == nil) && (want == nil || slices.Equal(state.Roots.Digests, want.Digests))
		})
	}
	roots := pool.NewRoots([]image.Digest{image.Sum([]byte("kept"))})
	configMap := &corev1.ConfigMap{Data: kube.TombstonesData(pool.Tombstones{"first"})}
	configMap.Namespace, configMap.Name, configMap.Labels = namespace, kube.TombstonesName(r.Name), r.placement.Labels
	kube.SetRoots(configMap, roots)
	create(t, configMap)
	await("the roots", 1, roots)

	configMap.Data["images"] += "by-hand\n"
	check(t, admin.Update(t.Context(), configMap))
	await("a tombstone without roots", 2, nil)

	none := pool.NewRoots(nil)
	kube.SetRoots(configMap, none)
	check(t, admin.Update(t.Context(), configMap))
	await("roots that are empty", 2, none)

	setStatus(t, storageNode(node.Name), map[string]string{"repository": ""})
	await("the agent to leave", 2, nil)
}
