package controllers

import (
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/paceline-io/paceline/api/v1alpha1"
)

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !equality.Semantic.DeepEqual(got, want) {
		t.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}

func eventually(t *testing.T, check func() error) {
	t.Helper()
	for deadline := time.Now().Add(3 * time.Minute); ; time.Sleep(50 * time.Millisecond) {
		if err := check(); err == nil {
			return
		} else if time.Now().After(deadline) {
			t.Fatal(err)
		}
	}
}

// settle gives the operator time to do what it should not. Too short a wait can only let a test pass.
func settle() { time.Sleep(4 * batchDelay) }

func create[T client.Object](t *testing.T, object T) T {
	t.Helper()
	ok(t, cluster.admin.Create(t.Context(), object))
	return object
}

func remove(t *testing.T, object client.Object) {
	t.Helper()
	ok(t, cluster.admin.Delete(t.Context(), object, client.GracePeriodSeconds(0), client.PropagationPolicy(metav1.DeletePropagationBackground)))
}

// refresh reads an object anew. It clears it first, or fields that have gone would stay.
func refresh(t *testing.T, object client.Object) error {
	key := client.ObjectKeyFromObject(object)
	reflect.ValueOf(object).Elem().SetZero()
	object.SetNamespace(key.Namespace)
	object.SetName(key.Name)
	return cluster.admin.Get(t.Context(), key, object)
}

// patch merges YAML into an object.
func patch(t *testing.T, object client.Object, format string, args ...any) {
	t.Helper()
	ok(t, tryPatch(t, object, fmt.Sprintf(format, args...)))
}

func tryPatch(t *testing.T, object client.Object, text string) error {
	t.Helper()
	data, err := yaml.YAMLToJSON([]byte(text))
	ok(t, err)
	return cluster.admin.Patch(t.Context(), object, client.RawPatch(types.MergePatchType, data))
}

// setStatus writes what change does to the object's status, and nothing else.
func setStatus(t *testing.T, object client.Object, change func()) {
	t.Helper()
	ok(t, refresh(t, object))
	before := client.MergeFrom(object.DeepCopyObject().(client.Object))
	change()
	ok(t, cluster.admin.Status().Patch(t.Context(), object, before))
}

// await reads an object until done says so.
func await(t *testing.T, object client.Object, what string, done func() bool) {
	t.Helper()
	eventually(t, func() error {
		if err := refresh(t, object); err != nil || done() {
			return err
		}
		object.SetManagedFields(nil)
		text, _ := yaml.Marshal(object)
		return fmt.Errorf("waiting for %s:\n%s", what, text)
	})
}

func awaitGone(t *testing.T, object client.Object) {
	t.Helper()
	eventually(t, func() error {
		if err := refresh(t, object); !apierrors.IsNotFound(err) {
			return fmt.Errorf("%s should be gone (%w)", object.GetName(), err)
		}
		return nil
	})
}

func awaitCondition(t *testing.T, object resourceObject, kind string, status bool, reason string, words ...string) {
	t.Helper()
	await(t, object, fmt.Sprintf("%s=%t %s %q", kind, status, reason, words), func() bool {
		c := condition(object, kind)
		for _, word := range words {
			if !strings.Contains(c.Message, word) {
				return false
			}
		}
		return holds(object, kind) == status && c.Reason == reason && c.ObservedGeneration == object.GetGeneration()
	})
}

func awaitReady(t *testing.T, object resourceObject, status bool, reason string, words ...string) {
	t.Helper()
	awaitCondition(t, object, v1alpha1.ConditionReady, status, reason, words...)
}

// awaitFault waits until both the Ready condition and a warning event name a cause.
func awaitFault(t *testing.T, object resourceObject, reason, words string) {
	t.Helper()
	awaitReady(t, object, false, reason, words)
	eventually(t, func() error {
		var events corev1.EventList
		err := cluster.admin.List(t.Context(), &events, client.MatchingFields{"involvedObject.uid": string(object.GetUID()), "reason": reason})
		for _, event := range events.Items {
			if event.Type == corev1.EventTypeWarning && strings.Contains(event.Message, words) {
				return nil
			}
		}
		return fmt.Errorf("no warning %s with %q among %v (%w)", reason, words, events.Items, err)
	})
}
