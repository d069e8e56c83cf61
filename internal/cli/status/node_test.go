package status

import (
	"slices"
	"testing"

	"github.com/paceline-io/paceline/api/v1alpha1"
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
