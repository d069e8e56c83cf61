package controllers

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/utils/ptr"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"github.com/paceline-io/paceline/internal/pki"
)

const (
	// importerLifetime is that of an importer's certificate, with which its connection ends. An import has at least half of it.
	importerLifetime = 24 * time.Hour
	// importPause is how long the operator waits for the one to follow the other, of an agent's digest and the end of
	// the importer, and how long it leaves a Job that has run out of attempts.
	importPause = time.Minute
	// warningsPause is how much of that wait for the importer's end may hold back Ready.
	warningsPause = 15 * time.Second
	// maxAgents bounds the addresses given to an importer, which needs one that answers.
	maxAgents = 8
)

// The operator can create a Secret in any namespace, but can list, change or delete none outside its own. The Job
// owns its Secret, so deleting the one deletes the other.
//
// +kubebuilder:rbac:groups="",resources=secrets,verbs=create
// +kubebuilder:rbac:groups=batch,resources=jobs,verbs=get;list;watch;create;patch;delete
// +kubebuilder:rbac:groups="",resources=pods,verbs=list;watch
// +kubebuilder:rbac:groups="",resources=events,verbs=list

func (p *imageReconciliation) findJob(ctx context.Context) (err error) {
	job, found := &batchv1.Job{}, false
	key := client.ObjectKey{Namespace: p.object.Namespace, Name: jobName(p.object)}
	if p.needsImport() {
		found, err = p.findAnywhere(ctx, key, job)
	} else {
		found, err = find(ctx, p.client, key, job)
	}
	if !found {
		return err
	}
	if !metav1.IsControlledBy(job, p.object) {
		if !p.needsImport() {
			return nil
		}
		p.wakeIn(retryDelay)
		return faulty.because("NameTaken", "Job %s exists and is not this image's", job.Name)
	}

	var pods corev1.PodList
	if err := p.client.List(ctx, &pods, client.InNamespace(job.Namespace), client.MatchingFields{byImage: string(p.object.UID)}); err != nil {
		return err
	}
	p.job = job
	p.pods = slices.DeleteFunc(pods.Items, func(pod corev1.Pod) bool { return !metav1.IsControlledBy(&pod, job) })
	slices.SortFunc(p.pods, func(a, b corev1.Pod) int {
		return cmp.Or(b.CreationTimestamp.Compare(a.CreationTimestamp.Time), strings.Compare(b.Name, a.Name))
	})
	return nil
}

// readWarnings copies the doubts that the importer of a stored image left in its pod.
func (p *imageReconciliation) readWarnings(context.Context) error {
	status := &p.object.Status
	if warnings := importWarnings(p.pods); status.Digest != "" && len(warnings) > 0 && !slices.Equal(warnings, status.Warnings) {
		status.Warnings = warnings
		p.announce(faulty.because("DoubtfulSource", "%s", strings.Join(warnings, "; ")))
	}
	return nil
}

// retireJob deletes the Job of an imported image, once the digest and the importer's warnings are safe in status.
func (p *imageReconciliation) retireJob(ctx context.Context) error {
	saved := &p.before.Status
	if p.job == nil || p.damaged || saved.Digest == "" || !slices.Equal(saved.Warnings, p.object.Status.Warnings) {
		return nil
	}
	if slices.ContainsFunc(p.pods, unfinished) && !p.reached(saved.ImportedAt.Add(importPause)) {
		return nil
	}
	return p.deleteJob(ctx)
}

// runImport has an outcome for as long as the image has no digest, or has lost chunks.
func (p *imageReconciliation) runImport(ctx context.Context) error {
	switch {
	case !p.needsImport():
		return nil
	case p.job == nil:
		if err := p.createJob(ctx); err != nil {
			return err
		}
	case p.job.DeletionTimestamp != nil:
		return waiting.because("Importing", "Job %s is being replaced", p.job.Name)
	}
	if ptr.Deref(p.job.Spec.Suspend, false) {
		if err := p.startJob(ctx); err != nil {
			return err
		}
	}

	v, err := p.diagnose(ctx)
	if err != nil {
		return err
	}
	if p.damaged {
		v = p.diagnoseRepair(v)
	}
	if v.severity != stalled && p.jobIsSpent() {
		if err := p.deleteJob(ctx); err != nil {
			return err
		}
	}
	return v
}

// createJob makes the Job suspended. Until startJob has given it its Secret, that marks the work left to do.
func (p *imageReconciliation) createJob(ctx context.Context) error {
	agents := p.agentAddresses()
	if len(agents) == 0 {
		return waiting.because("WaitingForRepository", "No agent of ImageRepository %s has its current placement yet", p.repository.Name)
	}
	job := importJob(p.object, p.ImporterImage, agents)
	if err := controllerutil.SetControllerReference(p.object, job, p.client.Scheme()); err != nil {
		return err
	}
	if err := p.client.Create(ctx, job); err != nil {
		return p.refusal("ImporterNotCreated", err)
	}
	p.job = job
	return nil
}

func (p *imageReconciliation) startJob(ctx context.Context) error {
	authority, err := p.authority(ctx, p.repository.Name)
	if err != nil {
		p.wakeIn(retryDelay)
		return err
	}
	bundle, err := authority.Issue(pki.Identity{Role: pki.Importer, Name: string(p.object.UID)}, importerLifetime)
	if err != nil {
		return fmt.Errorf("issuing the importer's certificate: %w", err)
	}
	secret := importSecret(p.object, p.job, bundle)
	if err := controllerutil.SetOwnerReference(p.job, secret, p.client.Scheme()); err != nil {
		return err
	}
	if err := client.IgnoreAlreadyExists(p.client.Create(ctx, secret)); err != nil {
		return p.refusal("ImporterNotCreated", err)
	}
	patch := client.MergeFrom(p.job.DeepCopy())
	p.job.Spec.Suspend = new(false)
	return p.refusal("ImporterNotCreated", p.client.Patch(ctx, p.job, patch))
}

func (p *imageReconciliation) deleteJob(ctx context.Context) error {
	return client.IgnoreNotFound(p.client.Delete(ctx, p.job,
		client.Preconditions{UID: &p.job.UID}, client.PropagationPolicy(metav1.DeletePropagationBackground)))
}

// jobIsSpent reports whether a new Job, with a new certificate and the present addresses, should take over.
func (p *imageReconciliation) jobIsSpent() bool {
	for _, end := range []batchv1.JobConditionType{batchv1.JobFailed, batchv1.JobComplete} {
		if ended := jobCondition(p.job, end); ended != nil {
			return p.reached(ended.LastTransitionTime.Add(importPause))
		}
	}
	if slices.ContainsFunc(p.pods, func(pod corev1.Pod) bool { return importerState(pod).Running != nil || succeeded(pod) }) {
		return false
	}
	present := map[string]bool{}
	for i := range p.nodes {
		present[p.nodes[i].Status.Address] = true
	}
	moved := slices.ContainsFunc(jobAgents(p.job), func(address string) bool { return !present[address] })
	return moved || p.reached(p.job.CreationTimestamp.Add(importerLifetime/2))
}

// agentAddresses picks agents that place by the current epoch, in an order that spreads imports over them. A compute node may
// go at any moment, so those are picked only if there is no other.
func (p *imageReconciliation) agentAddresses() []string {
	var storing, compute []string
	rank := map[string]string{}
	for i := range p.nodes {
		node := &p.nodes[i]
		if !working(node) || node.Status.Epoch < p.repository.Status.Epoch {
			continue
		}
		rank[node.Status.Address] = hash(string(p.object.UID), node.Name)
		if isCompute(node) {
			compute = append(compute, node.Status.Address)
		} else {
			storing = append(storing, node.Status.Address)
		}
	}
	addresses := storing
	if len(storing) == 0 {
		addresses = compute
	}
	slices.SortFunc(addresses, func(a, b string) int { return strings.Compare(rank[a], rank[b]) })
	return addresses[:min(len(addresses), maxAgents)]
}
