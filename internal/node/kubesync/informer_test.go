package kubesync

import (
	"context"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/watch"
	"k8s.io/client-go/tools/cache"
)

// listFirst tells the informer that its source cannot send the first list as a watch.
type listFirst struct{ *cache.ListWatch }

func (listFirst) IsWatchListSemanticsUnSupported() bool { return true }

// An unstructured object is made of maps, and a write to one that is being read ends the agent.
func TestUpdateLeavesCachedObjectsAsTheyWere(t *testing.T) {
	guest := func(version string) *unstructured.Unstructured {
		return &unstructured.Unstructured{Object: map[string]any{"metadata": map[string]any{"name": "guest", "uid": version, "resourceVersion": version}}}
	}
	events, changed := watch.NewRaceFreeFake(), make(chan *unstructured.Unstructured, 2)
	source := listFirst{&cache.ListWatch{
		ListWithContextFunc: func(context.Context, metav1.ListOptions) (runtime.Object, error) {
			return &unstructured.UnstructuredList{Items: []unstructured.Unstructured{*guest("1")}}, nil
		},
		WatchFuncWithContext: func(context.Context, metav1.ListOptions) (watch.Interface, error) { return events, nil },
	}}
	startInformerCache(t.Context(), source, keepAgent, func(object *unstructured.Unstructured) { changed <- object })
	first := <-changed
	events.Modify(guest("2"))
	if <-changed; first.GetResourceVersion() != "1" {
		t.Errorf("the update has changed the earlier object to %v", first)
	}
}
