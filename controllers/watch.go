package controllers

import (
	"context"
	"time"

	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/util/workqueue"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/handler"
)

// batchDelay is how long changes gather before they wake a reconciler. A reconcile that reads N nodes or pods thus runs a
// few times a second while they change, not N times.
const batchDelay = 300 * time.Millisecond

type queue = workqueue.TypedRateLimitingInterface[ctrl.Request]

// onChange wakes the objects that depend on a watched one when it appears, disappears, or changes in the part that
// view returns.
func onChange[T client.Object, V any](view func(T) V, dependants func(context.Context, T) []client.ObjectKey) handler.EventHandler {
	wake := func(ctx context.Context, q queue, objects ...client.Object) {
		for _, object := range objects {
			for _, key := range dependants(ctx, object.(T)) {
				q.AddAfter(ctrl.Request{NamespacedName: key}, batchDelay)
			}
		}
	}
	return handler.Funcs{
		CreateFunc: func(ctx context.Context, e event.CreateEvent, q queue) { wake(ctx, q, e.Object) },
		DeleteFunc: func(ctx context.Context, e event.DeleteEvent, q queue) { wake(ctx, q, e.Object) },
		UpdateFunc: func(ctx context.Context, e event.UpdateEvent, q queue) {
			if !equality.Semantic.DeepEqual(view(e.ObjectOld.(T)), view(e.ObjectNew.(T))) {
				wake(ctx, q, e.ObjectOld, e.ObjectNew)
			}
		},
	}
}

// anything is the view in which every change shows.
func anything(object client.Object) string { return object.GetResourceVersion() }

// namesake is the dependant that has the watched object's name.
func namesake(_ context.Context, object client.Object) []client.ObjectKey {
	return []client.ObjectKey{client.ObjectKeyFromObject(object)}
}

// keys returns the keys of the cached objects that the options select.
func (o *operator) keys(ctx context.Context, list client.ObjectList, options ...client.ListOption) (keys []client.ObjectKey) {
	err := o.client.List(ctx, list, append(options, shared)...)
	if err == nil {
		err = meta.EachListItem(list, func(item runtime.Object) error {
			keys = append(keys, client.ObjectKeyFromObject(item.(client.Object)))
			return nil
		})
	}
	if err != nil && ctx.Err() == nil {
		ctrl.LoggerFrom(ctx).Error(err, "Could not list the objects that a change affects")
	}
	return keys
}
