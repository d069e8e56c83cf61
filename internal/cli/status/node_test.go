package status

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
)

func TestNodeCountsItsOwnVolumesAndShowsMoves(t *testing.T) {
	node := reportedNode("a", v1alpha1.AgentStatus{Volumes: []v1alpha1.NodeVolume{
		{ID: "settled", Published: true},
		{ID: "going", Moving: "It is being copied to node b"},
		{ID: "used", Home: "c", Published: true},
		{ID: "leftover", Home: "b"},
	}})
	want := []string{"> a: volume going, at home on a: It is being copied to node b", "> a: volume used, at home on c: Its reads and writes are forwarded"}
	if notes := slices.Concat(nodeRows([]Node{node})[2:]...); node.Volumes != 2 || !slices.Equal(notes, want) {
		t.Errorf("the node has %d volumes, and the notes %q", node.Volumes, notes)
	}
}

func TestComputeNodeAddsNothingToThePoolsCapacity(t *testing.T) {
	spot := &v1alpha1.StorageNode{Status: v1alpha1.StorageNodeStatus{Role: v1alpha1.RoleCompute}}
	spot.Name, spot.Status.Capacity = "spot", kube.Bytes(8<<30)
	nodes := []Node{{Name: "a", CapacityBytes: 1 << 30, SharePercent: 100}, clusterNode(spot, v1alpha1.NodeShare{})}
	text := fmt.Sprint(Repository{Nodes: nodes, CleanUpBlocked: "100% unknown"}.rows())
	for _, want := range []string{"0 B of 1.0 GiB used", "spot Pending 8.0 GiB compute", "Nothing is swept: 100% unknown"} {
		if !strings.Contains(text, want) {
			t.Errorf("%s lacks %q", text, want)
		}
	}
}
