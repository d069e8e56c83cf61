package controllers

import (
	"strings"
	"testing"

	"google.golang.org/grpc/status"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/csi/csiplugin"
)

func TestMovableVolumeIsGoneOnlyIfNoNodeMayHaveIt(t *testing.T) {
	id := csiplugin.MovableClaimID("store-a", "pvc-1")
	// A node is its name and some words.
	node := func(text string) (n v1alpha1.StorageNode) {
		words := strings.Fields(text)
		n.Name, n.Status.Repository, n.Status.StoreID = words[0], "default", "store-"+words[0]
		for _, word := range words[1:] {
			switch home, forwards := strings.CutPrefix(word, "->"); {
			case forwards:
				n.Status.Volumes = []v1alpha1.NodeVolume{{ID: id, Home: home}}
			case word == "home":
				n.Status.Volumes = []v1alpha1.NodeVolume{{ID: id}}
			case word == "sending":
				n.Status.Volumes = []v1alpha1.NodeVolume{{ID: id, Moving: "It is being copied"}}
			case word == "away":
				n.Status.AwaySince = new(metav1.Now())
			case word == "silent":
				n.Status.StoreID = ""
			case word == "retired":
				n.Status.StoreID, n.Status.BarringTaint, n.Status.AwaySince = "", "old:NoSchedule", new(metav1.Now())
			case word == "left":
				n.Status.Repository = ""
			case word == "foreign":
				n.Status.Repository = "other"
			}
		}
		return n
	}
	describe := func(err error, nodes ...*v1alpha1.StorageNode) (text string) {
		if err != nil {
			return status.Code(err).String()
		}
		for _, n := range nodes {
			if !strings.Contains(text, n.Name) {
				text += n.Name
			}
		}
		return text
	}
	for _, test := range []struct{ nodes, home, deletedOn string }{
		{"a home, b", "a", "a"},
		{"a, b", "a", "a"},
		{"a ->b, b home, c away", "b", "ab"},
		{"a away, b home", "b", "b"},
		{"a ->b, b", "b", "ab"},
		{"a home away, b home", "b", "Unavailable"},
		{"a ->b away, b home", "b", "Unavailable"},
		{"a ->b away left, b home", "b", "b"},
		{"a home left, b", "a", "a"},
		{"a left, b", "NotFound", ""},
		{"a sending, b away", "a", "Unavailable"},
		{"a ->b, b away", "Unavailable", "Unavailable"},
		{"a, b home away", "Unavailable", "Unavailable"},
		{"a, b away", "Unavailable", "Unavailable"},
		{"a, b away foreign", "a", "a"},
		{"b, c away", "Unavailable", "Unavailable"},
		{"b, c silent", "Unavailable", "Unavailable"},
		{"b, c retired", "NotFound", ""},
		{"b", "NotFound", ""},
	} {
		var nodes []v1alpha1.StorageNode
		for text := range strings.SplitSeq(test.nodes, ",") {
			nodes = append(nodes, node(text))
		}
		w := survey(nodes, id)
		if home, err := w.home(); describe(err, home) != test.home {
			t.Errorf("%s: the home is %s, want %s", test.nodes, describe(err, home), test.home)
		}
		if holders, err := w.holders(); describe(err, holders...) != test.deletedOn {
			t.Errorf("%s: it is deleted on %q, want %q", test.nodes, describe(err, holders...), test.deletedOn)
		}
	}
}
