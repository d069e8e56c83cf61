package controllers

import (
	"cmp"
	"context"
	"slices"
	"time"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
)

// diagnose says why an image that has a Job has no digest.
func (p *imageReconciliation) diagnose(ctx context.Context) (*outcome, error) {
	var lastFault *outcome
	if at := slices.IndexFunc(p.pods, func(pod corev1.Pod) bool { return !unfinished(pod) && !succeeded(pod) }); at >= 0 {
		lastFault = podFault(p.pods[at])
	}
	failed := jobCondition(p.job, batchv1.JobFailed)

	switch was := p.previous(v1alpha1.ConditionStalled); {
	case lastFault != nil && lastFault.severity == stalled:
		return lastFault, nil
	case failed != nil && failed.Reason == batchv1.JobReasonPodFailurePolicy: // and its pod is gone
		return stalled.because(cmp.Or(was.Reason, "ImportFailed"), "%s", cmp.Or(was.Message, failed.Message)), nil
	case failed != nil:
		return cmp.Or(lastFault, faulty.because("ImportFailed", "%s (will try again)", failed.Message)), nil
	case jobCondition(p.job, batchv1.JobComplete) != nil || slices.ContainsFunc(p.pods, succeeded):
		return waiting.because("Importing", "The importer has finished, and no agent has confirmed the image yet"), nil
	}

	var obstacle *outcome
	if at := slices.IndexFunc(p.pods, unfinished); at >= 0 {
		obstacle = podObstacle(p.pods[at])
	} else {
		var err error
		if obstacle, err = p.creationObstacle(ctx); err != nil {
			return nil, err
		}
	}
	running := waiting.because("Importing", "Job %s is importing the image", p.job.Name)
	if p.object.Spec.Source.Upload != nil {
		running = waiting.because("Importing", "Job %s takes the file from `paceline image import %s FILE`", p.job.Name, p.object.Name)
	}
	return cmp.Or(obstacle, lastFault, running), nil
}

// creationObstacle says why the Job has no pod. Only the Job controller's events tell, so they are polled, ever more
// slowly, while it has none.
func (p *imageReconciliation) creationObstacle(ctx context.Context) (*outcome, error) {
	p.wakeIn(min(max(time.Since(p.job.CreationTimestamp.Time)/2, time.Second), time.Minute))
	var since time.Time // what went wrong before the last pod was created is over
	if len(p.pods) > 0 {
		since = p.pods[0].CreationTimestamp.Time
	}

	var events corev1.EventList
	err := p.live.List(ctx, &events, client.InNamespace(p.job.Namespace),
		client.MatchingFields{"involvedObject.uid": string(p.job.UID), "reason": "FailedCreate"})
	var obstacle *outcome
	for _, event := range events.Items {
		if event.LastTimestamp.After(since) {
			since, obstacle = event.LastTimestamp.Time, faulty.because("ImporterNotCreated", "Job %s: %s", p.job.Name, event.Message)
		}
	}
	return obstacle, err
}

// podObstacle says what keeps a pod from starting, if anything does.
func podObstacle(pod corev1.Pod) *outcome {
	for _, c := range pod.Status.Conditions {
		if c.Type == corev1.PodScheduled && c.Reason == corev1.PodReasonUnschedulable {
			return faulty.because("ImporterNotStarted", "Pod %s cannot be scheduled: %s", pod.Name, c.Message)
		}
	}
	if w := importerState(pod).Waiting; w != nil && w.Reason != "ContainerCreating" && w.Reason != "PodInitializing" {
		return faulty.because("ImporterNotStarted", "Pod %s: %s: %s", pod.Name, w.Reason, w.Message)
	}
	return nil
}

// podFault says why a pod failed, in the importer's words if it left any.
func podFault(pod corev1.Pod) *outcome {
	exit := importerState(pod).Terminated
	if exit == nil || pod.Status.Reason != "" {
		return faulty.because("ImportFailed", "Pod %s: %s: %s (will try again)", pod.Name, pod.Status.Reason, pod.Status.Message)
	}
	outcome, err := kube.ParseOutcome(exit.Message)
	switch {
	case err != nil || outcome.Reason == "":
		return faulty.because("ImportFailed", "The importer ended with code %d, %s (will try again)", exit.ExitCode, exit.Reason)
	case exit.ExitCode == kube.ExitPermanent:
		return stalled.because(outcome.Reason, "%s", outcome.Message)
	default:
		return faulty.because(outcome.Reason, "%s (will try again)", outcome.Message)
	}
}

func importWarnings(pods []corev1.Pod) []string {
	at := slices.IndexFunc(pods, succeeded)
	if at < 0 {
		return nil
	}
	outcome, _ := kube.ParseOutcome(importerState(pods[at]).Terminated.Message) // one that does not parse has no warnings
	return outcome.Warnings
}

func importerState(pod corev1.Pod) corev1.ContainerState {
	for _, container := range pod.Status.ContainerStatuses {
		if container.Name == kube.ImporterContainer {
			return container.State
		}
	}
	return corev1.ContainerState{}
}

func unfinished(pod corev1.Pod) bool {
	return importerState(pod).Terminated == nil && pod.Status.Phase != corev1.PodFailed
}

func succeeded(pod corev1.Pod) bool {
	exit := importerState(pod).Terminated
	return exit != nil && exit.ExitCode == 0
}

// jobCondition returns a Job's condition of a kind if that is true.
func jobCondition(job *batchv1.Job, kind batchv1.JobConditionType) *batchv1.JobCondition {
	for i, c := range job.Status.Conditions {
		if c.Type == kind && c.Status == corev1.ConditionTrue {
			return &job.Status.Conditions[i]
		}
	}
	return nil
}
