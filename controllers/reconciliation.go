package controllers

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
)

const (
	// maxMessage is the most that the note of an event may hold.
	maxMessage = 1024
	// retryDelay is the pause before a write that the API server refused is tried again.
	retryDelay = 15 * time.Second
)

type severity int

const (
	fine    severity = iota // Ready
	waiting                 // not Ready, and expected to pass
	faulty                  // not Ready, and tried again or watched
	stalled                 // not Ready until someone acts
)

// An outcome ends a reconcile, and becomes the object's Ready condition.
type outcome struct {
	severity        severity
	reason, message string
}

func (v *outcome) Error() string { return v.message }

func (s severity) because(reason, format string, args ...any) *outcome {
	return &outcome{s, reason, kube.Line(fmt.Sprintf(format, args...), maxMessage)}
}

// A step returns nil to go on, and an outcome to end the reconcile. After any other error, status is left as it was and
// the reconcile is tried again.
type step func(context.Context) error

type resourceObject interface {
	client.Object
	Observation() *v1alpha1.Observation
}

// reconciliation is one reconcile of one object. Steps change the object's status in memory.
type reconciliation[T resourceObject] struct {
	*operator
	object, before T
	wakeAfter      time.Duration
	pendingEvents  []*outcome
}

// begin reads the object of a request. It returns nil if that is gone or going.
func begin[T resourceObject](ctx context.Context, o *operator, request ctrl.Request, object T) (*reconciliation[T], error) {
	if found, err := find(ctx, o.client, request.NamespacedName, object); !found || object.GetDeletionTimestamp() != nil {
		return nil, err
	}
	return newReconciliation(o, object), nil
}

func newReconciliation[T resourceObject](o *operator, object T) *reconciliation[T] {
	return &reconciliation[T]{operator: o, object: object, before: object.DeepCopyObject().(T)}
}

// run takes the steps until one has an outcome, which the last must have unless the object is gone by
// then. It then writes status, and only after that
// the events, so that a repeated reconcile repeats none.
func (p *reconciliation[T]) run(ctx context.Context, steps ...step) (ctrl.Result, error) {
	var err error
	for _, step := range steps {
		if err = step(ctx); err != nil {
			break
		}
	}
	if v, ok := errors.AsType[*outcome](err); ok {
		err = p.conclude(ctx, v)
	}
	switch {
	case apierrors.IsConflict(err) || apierrors.IsAlreadyExists(err):
		return ctrl.Result{RequeueAfter: batchDelay}, nil
	case err != nil:
		return ctrl.Result{}, err
	}
	for _, v := range p.pendingEvents {
		kind := corev1.EventTypeNormal
		if v.severity >= faulty {
			kind = corev1.EventTypeWarning
		}
		p.events.Eventf(p.object, nil, kind, v.reason, "Reconcile", "%s", v.message)
	}
	return ctrl.Result{RequeueAfter: p.wakeAfter}, nil
}

func (p *reconciliation[T]) conclude(ctx context.Context, v *outcome) error {
	if was := p.previous(v1alpha1.ConditionReady); was.Reason != v.reason || v.severity >= faulty && was.Message != v.message {
		p.announce(v)
	}
	p.set(v1alpha1.ConditionReady, v.severity == fine, v)
	if v.severity == stalled {
		p.set(v1alpha1.ConditionStalled, true, v)
	} else {
		p.unset(v1alpha1.ConditionStalled)
	}
	p.object.Observation().ObservedGeneration = p.object.GetGeneration()
	if equality.Semantic.DeepEqual(p.before, p.object) {
		return nil
	}
	return client.IgnoreNotFound(p.patchStatus(ctx, p.before, p.object))
}

// patchStatus writes the fields that differ, provided that nobody has written the object since it was read.
func (o *operator) patchStatus(ctx context.Context, before, after client.Object) error {
	return o.client.Status().Patch(ctx, after, client.MergeFromWithOptions(before, client.MergeFromWithOptimisticLock{}))
}

// previous returns a condition as it was before the reconcile.
func (p *reconciliation[T]) previous(kind string) metav1.Condition { return condition(p.before, kind) }

func (p *reconciliation[T]) set(kind string, holds bool, v *outcome) {
	status := metav1.ConditionFalse
	if holds {
		status = metav1.ConditionTrue
	}
	meta.SetStatusCondition(&p.object.Observation().Conditions, metav1.Condition{
		Type: kind, Status: status, Reason: v.reason, Message: v.message, ObservedGeneration: p.object.GetGeneration(),
	})
}

func (p *reconciliation[T]) unset(kind string) {
	meta.RemoveStatusCondition(&p.object.Observation().Conditions, kind)
}

// setFault sets a condition that is present only while something is wrong, or removes it if v is nil.
func (p *reconciliation[T]) setFault(kind string, v *outcome) {
	if v == nil {
		p.unset(kind)
		return
	}
	if !holds(p.before, kind) {
		p.announce(v)
	}
	p.set(kind, true, v)
}

// announce makes an event of v if the reconcile concludes.
func (p *reconciliation[T]) announce(v *outcome) { p.pendingEvents = append(p.pendingEvents, v) }

// wakeIn asks for another reconcile after d at the latest.
func (p *reconciliation[T]) wakeIn(d time.Duration) {
	if d = max(d, batchDelay); p.wakeAfter == 0 || d < p.wakeAfter {
		p.wakeAfter = d
	}
}

// reached reports whether a moment has come. If not, it asks for a reconcile then.
func (p *reconciliation[T]) reached(moment time.Time) bool {
	left := time.Until(moment)
	if left > 0 {
		p.wakeIn(left)
	}
	return left <= 0
}

// refusal turns the API server's refusal of a write, by validation, admission or quota, into an outcome.
func (p *reconciliation[T]) refusal(reason string, err error) error {
	if !apierrors.IsForbidden(err) && !apierrors.IsInvalid(err) && !apierrors.IsBadRequest(err) {
		return err
	}
	p.wakeIn(retryDelay)
	return faulty.because(reason, "%v", err)
}

// condition returns an object's condition of a kind, or the zero condition.
func condition(object resourceObject, kind string) metav1.Condition {
	conditions := object.Observation().Conditions
	if at := slices.IndexFunc(conditions, func(c metav1.Condition) bool { return c.Type == kind }); at >= 0 {
		return conditions[at]
	}
	return metav1.Condition{}
}

func holds(object resourceObject, kind string) bool {
	return condition(object, kind).Status == metav1.ConditionTrue
}
