package kubesync

import (
	"context"
	"fmt"
	"iter"

	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/tools/cache"
)

// object is a pointer to a resource of type T.
type object[T any] interface {
	*T
	metav1.Object
	runtime.Object
}

// informerCache holds trimmed objects, which are read-only.
type informerCache[T any] struct {
	store    cache.Store
	informer cache.Controller
}

// startInformerCache follows a source until ctx ends.
//
// Of each object the cache keeps the name, the UID, the resource version and what trim copies to kept. changed is
// called once the cache has an object's new form, or with nil once it is gone, and not if only the resource version
// moved. So a change to what was trimmed away costs its decoding and nothing more.
//
// Nothing waits for the informer to stop: it sleeps out a back-off of up to a minute even after ctx has ended.
func startInformerCache[T any, P object[T]](ctx context.Context, source cache.ListerWatcher, trim func(kept, whole P), changed func(P)) informerCache[T] {
	store, informer := cache.NewInformerWithOptions(cache.InformerOptions{
		ListerWatcher: source,
		ObjectType:    P(new(T)),
		Transform: func(item any) (any, error) {
			whole, ok := item.(P)
			if !ok {
				return nil, fmt.Errorf("the API server sent a %T in place of a %T", item, whole)
			}
			kept := P(new(T))
			kept.SetNamespace(whole.GetNamespace())
			kept.SetName(whole.GetName())
			kept.SetUID(whole.GetUID())
			kept.SetResourceVersion(whole.GetResourceVersion())
			trim(kept, whole)
			return kept, nil
		},
		Handler: cache.ResourceEventHandlerFuncs{
			AddFunc: func(item any) { changed(item.(P)) },
			UpdateFunc: func(before, after any) {
				old, item := before.(P).DeepCopyObject().(P), after.(P) // a shallow copy of an unstructured object shares its maps
				old.SetResourceVersion(item.GetResourceVersion())
				if !equality.Semantic.DeepEqual(old, item) {
					changed(item)
				}
			},
			DeleteFunc: func(any) { changed(nil) },
		},
	})
	go informer.RunWithContext(ctx)
	return informerCache[T]{store, informer}
}

// synced is closed once the cache has had a complete list. Until then, an object's absence means nothing.
func (m informerCache[T]) synced() <-chan struct{} { return m.informer.HasSyncedChecker().Done() }

// get returns an object, or nil.
func (m informerCache[T]) get(namespace, name string) *T {
	item, _, _ := m.store.GetByKey(cache.NewObjectName(namespace, name).String()) // this store has no errors
	found, _ := item.(*T)
	return found
}

func (m informerCache[T]) all() iter.Seq[*T] {
	return func(yield func(*T) bool) {
		for _, item := range m.store.List() {
			if !yield(item.(*T)) {
				return
			}
		}
	}
}
