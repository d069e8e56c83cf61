package pool

import (
	"encoding/json"
	"slices"
	"testing"
	"time"
)

func TestLayoutChangesOnlyWithPlacement(t *testing.T) {
	layout := NewLayout("pool")
	for _, step := range []struct {
		name       string
		capacities map[string]int64
		copies     int
		epoch      uint64
	}{
		{"no nodes", nil, 2, 0},
		{"first nodes", map[string]int64{"a": 1, "b": 1}, 2, 1},
		{"the same", map[string]int64{"a": 1, "b": 1, "drained": 0}, 2, 1},
		{"a join", map[string]int64{"a": 1, "b": 1, "c": 1}, 2, 2},
		{"a capacity", map[string]int64{"a": 1, "b": 1, "c": 2}, 2, 3},
		{"more copies", map[string]int64{"a": 1, "b": 1, "c": 2}, 3, 4},
		{"all gone", nil, 3, 4},
	} {
		next, changed, err := layout.Next(step.capacities, step.copies)
		if err != nil || next.Epoch != step.epoch || changed != (next.Epoch != layout.Epoch) {
			t.Fatalf("%s: epoch %d, changed %v, error %v; want epoch %d", step.name, next.Epoch, changed, err, step.epoch)
		}
		if changed && next.Previous != layout.Table {
			t.Errorf("%s: the table before is not kept", step.name)
		}

		text, err := json.Marshal(next)
		if layout = (Layout{}); err == nil {
			err = json.Unmarshal(text, &layout)
		}
		if err != nil || !slices.Equal(layout.Owners(42), next.Owners(42)) || !slices.Equal(layout.PreviousOwners(42), next.PreviousOwners(42)) {
			t.Fatalf("%s: through JSON the layout changes (%v)", step.name, err)
		}
	}
}

func TestUsableFrom(t *testing.T) {
	for _, test := range []struct {
		sharedWith []string
		namespace  string
		want       bool
	}{
		{nil, "own", true},
		{nil, "other", false},
		{[]string{"other"}, "other", true},
		{[]string{"other"}, "third", false},
		{[]string{"*"}, "third", true},
		{[]string{"*"}, "", false},
	} {
		if got := (Image{Namespace: "own", SharedWith: test.sharedWith}).UsableFrom(test.namespace); got != test.want {
			t.Errorf("shared with %q, from %q: got %v", test.sharedWith, test.namespace, got)
		}
	}
}

func TestEstimateOnDemand(t *testing.T) {
	for name, test := range map[string]struct {
		boots []Boot
		want  time.Duration
	}{
		"no boots":                 {nil, 0},
		"own waits decide":         {[]Boot{{Duration: 3, Avoided: 1, Unaided: 4, Hits: 1}, {Duration: 5, Avoided: 2, Unaided: 8}}, 7},
		"the leader sets the pace": {[]Boot{{Duration: 3, Unaided: 9}, {Duration: 5, Avoided: 1, Unaided: 11, Hits: 1}}, 9},
		"each goes its own way":    {[]Boot{{Duration: 3, Unaided: 9, OnDemand: 9}, {Duration: 5, Avoided: 1, Unaided: 11, Hits: 1}}, 6},
	} {
		if got := EstimateOnDemand(test.boots); got != test.want {
			t.Errorf("%s: got %d, want %d", name, got, test.want)
		}
	}
}
