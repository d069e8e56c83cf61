package controllers

import (
	"context"
	"errors"
	"slices"
	"strconv"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/types"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
)

// These annotations are on the Deployment, so that they change in the same write as its spec, or on each VirtualMachine.
const (
	// revisionAnnotation is a hash of all that the pod template was made from.
	revisionAnnotation = "paceline.io/revision"
	// replicasAnnotation is the number of pods that the rollout began with, if it began from none. Scaling removes it.
	replicasAnnotation = "paceline.io/rollout-replicas"
)

// fleetReconciler drives a MultiDeployment's Deployment or its VirtualMachines, and times their pods.
type fleetReconciler struct {
	*operator
	kubeVirt *kubeVirt
}

// +kubebuilder:rbac:groups=paceline.io,resources=multideployments,verbs=list;watch
// +kubebuilder:rbac:groups=paceline.io,resources=multideployments/status,verbs=patch
// +kubebuilder:rbac:groups=paceline.io,resources=multideployments/finalizers,verbs=update
// +kubebuilder:rbac:groups=apps,resources=deployments,verbs=get;list;watch;create;update

func (r fleetReconciler) register(manager ctrl.Manager) (err error) {
	if r.kubeVirt, err = newKubeVirt(manager); err != nil {
		return err
	}
	fleets := func(ctx context.Context, options ...client.ListOption) []client.ObjectKey {
		return r.keys(ctx, &v1alpha1.MultiDeploymentList{}, options...)
	}
	type presence struct {
		UID           types.UID
		Node, Rollout string
		Live          bool
	}
	r.kubeVirt.controller, err = ctrl.NewControllerManagedBy(manager).Named("multideployment").
		Watches(&v1alpha1.MultiDeployment{}, onChange(anything, namesake)).
		Watches(&appsv1.Deployment{}, onChange(anything, namesake)).
		Watches(&v1alpha1.DiskImage{}, onChange(anything, func(ctx context.Context, image client.Object) []client.ObjectKey {
			return fleets(ctx, client.MatchingFields{byImage: client.ObjectKeyFromObject(image).String()})
		})).
		Watches(&v1alpha1.ImageRepository{}, onChange(client.Object.GetGeneration, func(ctx context.Context, _ client.Object) []client.ObjectKey {
			return fleets(ctx)
		})).
		Watches(&corev1.Pod{}, onChange(
			func(pod *corev1.Pod) presence {
				return presence{pod.UID, pod.Spec.NodeName, pod.Labels[kube.RolloutLabel], live(pod)}
			}, fleetOf)).
		Watches(&corev1.PersistentVolumeClaim{}, onChange(client.Object.GetUID, fleetOf)).
		Watches(&v1alpha1.StorageNode{}, onChange(bootedVolumes, func(ctx context.Context, node *v1alpha1.StorageNode) (keys []client.ObjectKey) {
			for _, volume := range bootedVolumes(node) {
				keys = append(keys, fleets(ctx, client.MatchingFields{byRollout: volume.Rollout})...)
			}
			return keys
		})).
		Build(r)
	return err
}

// fleetOf is the dependant that an object's label names.
func fleetOf[T client.Object](_ context.Context, object T) []client.ObjectKey {
	if name := object.GetLabels()[kube.MultiDeploymentLabel]; name != "" {
		return []client.ObjectKey{{Namespace: object.GetNamespace(), Name: name}}
	}
	return nil
}

type fleetReconciliation struct {
	*reconciliation[*v1alpha1.MultiDeployment]
	deployment *appsv1.Deployment // nil if there is none
	image      v1alpha1.DiskImage
	beganWith  string // the rollout's replicasAnnotation
}

func (r fleetReconciler) Reconcile(ctx context.Context, request ctrl.Request) (ctrl.Result, error) {
	begun, err := begin(ctx, r.operator, request, &v1alpha1.MultiDeployment{})
	if begun == nil {
		return ctrl.Result{}, err
	}
	p := &fleetReconciliation{reconciliation: begun}
	p.object.Status.Selector = labels.FormatLabels(fleetSelector(p.object))
	if p.object.Spec.VirtualMachineTemplate != nil {
		return p.run(ctx, (&machineReconciliation{fleetReconciliation: p, kubeVirt: r.kubeVirt}).steps()...)
	}
	return p.run(ctx, p.findDeployment, p.orHold(p.checkTemplate), p.orHold(p.findImage), p.orHold(p.checkMount), p.orHold(p.checkSize),
		p.orHold(p.deploy), p.measure, p.summarize)
}

func (p *fleetReconciliation) replicas() int32 { return *p.object.Spec.Replicas }

func (p *fleetReconciliation) findDeployment(ctx context.Context) error {
	deployment := &appsv1.Deployment{}
	found, err := p.findAnywhere(ctx, client.ObjectKeyFromObject(p.object), deployment)
	switch owner := metav1.GetControllerOf(deployment); {
	case !found:
	case owner != nil && owner.UID == p.object.UID:
		p.deployment = deployment
	case owner != nil && owner.Kind == "MultiDeployment":
		err = waiting.because("WaitingForDeletion", "The Deployment of an earlier MultiDeployment of this name is still there")
	default:
		p.wakeIn(retryDelay)
		err = faulty.because("NameTaken", "Deployment %s exists and is not this MultiDeployment's", deployment.Name)
	}
	p.observe()
	return err
}

// observe copies the Deployment's counts, and its rollout.
func (p *fleetReconciliation) observe() {
	status, id := &p.object.Status, ""
	status.Replicas, status.ReadyReplicas = 0, 0
	if d := p.deployment; d != nil {
		status.Replicas, status.ReadyReplicas = d.Status.Replicas, d.Status.ReadyReplicas
		p.beganWith = d.Annotations[replicasAnnotation]
		if *d.Spec.Replicas > 0 {
			id = d.Spec.Template.Labels[kube.RolloutLabel]
		}
	}
	p.enterRollout(id)
}

// enterRollout drops figures that belong to pods which are gone.
func (p *fleetReconciliation) enterRollout(id string) {
	if status := &p.object.Status; id != status.Rollout.ID {
		status.Rollout, status.Boot, status.Speedup, status.Chunks = v1alpha1.Rollout{ID: id}, nil, nil, nil
		p.unset(v1alpha1.ConditionBooted)
	}
}

// orHold follows a step's outcome by holding the Deployment as it is. Its pods run on, since their volumes need no
// DiskImage. It may still shrink, but gets no pod that could not start.
func (p *fleetReconciliation) orHold(check step) step {
	return func(ctx context.Context) error {
		err := check(ctx)
		if _, held := errors.AsType[*outcome](err); held && p.deployment != nil && p.replicas() < *p.deployment.Spec.Replicas {
			if err := p.save(ctx, p.scaled()); err != nil {
				return err
			}
		}
		return err
	}
}

func (p *fleetReconciliation) checkTemplate(context.Context) error {
	spec := &p.object.Spec
	if malformed := spec.Template.Malformed; malformed != nil {
		return stalled.because("InvalidTemplate", "spec.template: %s", malformed.Fault)
	}
	if slices.ContainsFunc(spec.Template.Spec.Volumes, func(v corev1.Volume) bool { return v.Name == spec.Volume.Name }) {
		return stalled.because("InvalidTemplate", "spec.template has a volume named %s, which is the image's: remove it, or change spec.volume.name", spec.Volume.Name)
	}
	return nil
}

func (p *fleetReconciliation) findImage(ctx context.Context) error {
	key := imageKey(p.object)
	found, err := find(ctx, p.client, key, &p.image)
	if err != nil {
		return err
	}
	known, imported := kube.Image(&p.image)
	switch ready := condition(&p.image, v1alpha1.ConditionReady); {
	case key.Namespace != p.object.Namespace && !known.UsableFrom(p.object.Namespace):
		// One answer for both, so that nobody learns what another namespace holds.
		return faulty.because("ImageNotShared", "DiskImage %s does not exist, or does not have %s in spec.sharedWith", key, p.object.Namespace)
	case !found:
		return faulty.because("ImageNotFound", "DiskImage %s does not exist", key)
	case known.Deleting:
		return faulty.because("ImageNotReady", "DiskImage %s is being deleted", key)
	case imported && ready.Status == metav1.ConditionTrue:
		return nil
	case ready.Reason == "" || ready.Reason == "Importing" || ready.Reason == kube.ReasonCopyingToObjectStore || ready.Reason == kube.ReasonSearchingObjectStore:
		return waiting.because("ImageNotReady", "DiskImage %s is being imported", key)
	default:
		return faulty.because("ImageNotReady", "DiskImage %s is not Ready: %s: %s", key, ready.Reason, ready.Message)
	}
}

func (p *fleetReconciliation) checkMount(ctx context.Context) error {
	if p.object.Spec.Volume.Mode != v1alpha1.VolumeFilesystem {
		return nil
	}
	var repository v1alpha1.ImageRepository
	if _, err := find(ctx, p.client, client.ObjectKey{Name: p.image.Spec.Repository}, &repository, shared); err != nil {
		return err
	}
	if !slices.Contains(repository.Spec.MountNamespaces, v1alpha1.NamespaceName(p.image.Namespace)) {
		return faulty.because("MountNotAllowed", "Mode Filesystem lets the kernel parse the image: add %s to spec.mountNamespaces of ImageRepository %s, or use mode File",
			p.image.Namespace, p.image.Spec.Repository)
	}
	return nil
}

func (p *fleetReconciliation) checkSize(context.Context) error {
	known, _ := kube.Image(&p.image)
	if size := p.object.Spec.Volume.Size; size != nil && size.Value() < known.VirtualBytes {
		return faulty.because("VolumeTooSmall", "spec.volume.size is %s, and DiskImage %s needs %s", size, imageKey(p.object), kube.Bytes(known.VirtualBytes))
	}
	return nil
}

// deploy starts a rollout if the pods are to differ or there were none, and otherwise scales.
func (p *fleetReconciliation) deploy(ctx context.Context) error {
	revision, err := revisionHash(p.object, &p.image)
	if err != nil {
		return err
	}
	if d := p.deployment; d != nil && d.Annotations[revisionAnnotation] == revision {
		if *d.Spec.Replicas == p.replicas() {
			return nil
		}
		if *d.Spec.Replicas > 0 {
			return p.save(ctx, p.scaled())
		}
	}

	// A rolling update boots a few pods at a time, which is not the load that a baseline describes.
	fromNone := p.deployment == nil || *p.deployment.Spec.Replicas == 0 && p.deployment.Status.Replicas == 0
	next := p.deployment.DeepCopy()
	if next == nil {
		next = newDeployment(p.object)
		if err := controllerutil.SetControllerReference(p.object, next, p.client.Scheme()); err != nil {
			return err
		}
	}
	// No two rollouts share an ID, even with equal pods: what a dying pod of the one has cached is warm to the other.
	id := hash(string(p.object.UID), strconv.FormatInt(p.object.Generation, 10), revision, next.ResourceVersion, p.before.Status.Rollout.ID)
	next.Spec.Replicas, next.Spec.Template = new(p.replicas()), podTemplate(p.object, &p.image, id)
	metav1.SetMetaDataAnnotation(&next.ObjectMeta, revisionAnnotation, revision)
	if delete(next.Annotations, replicasAnnotation); fromNone {
		next.Annotations[replicasAnnotation] = strconv.Itoa(int(p.replicas()))
	}
	return p.save(ctx, next)
}

func (p *fleetReconciliation) scaled() *appsv1.Deployment {
	next := p.deployment.DeepCopy()
	next.Spec.Replicas = new(p.replicas())
	delete(next.Annotations, replicasAnnotation)
	return next
}

func (p *fleetReconciliation) save(ctx context.Context, next *appsv1.Deployment) (err error) {
	if p.deployment == nil {
		err = p.client.Create(ctx, next)
	} else {
		err = p.client.Update(ctx, next)
	}
	if err != nil {
		return p.refusal("DeploymentRefused", err)
	}
	p.deployment = next
	p.observe()
	return nil
}

func (p *fleetReconciliation) summarize(context.Context) error {
	status, want := &p.deployment.Status, p.replicas()
	current := status.ObservedGeneration >= p.deployment.Generation
	for _, c := range status.Conditions {
		switch {
		case c.Type == appsv1.DeploymentReplicaFailure && c.Status == corev1.ConditionTrue:
			return faulty.because("ReplicaFailure", "%s", c.Message)
		case c.Type == appsv1.DeploymentProgressing && c.Status == corev1.ConditionFalse && current:
			return faulty.because("ProgressDeadlineExceeded", "%s See kubectl describe pods -l %s", c.Message, p.object.Status.Selector)
		}
	}
	switch {
	case !current || status.Replicas != want || status.UpdatedReplicas != want || status.ReadyReplicas != want:
		return waiting.because("Progressing", "Waiting for %s to be up to date and Ready", count(int(want), "pod"))
	case want == 0:
		return fine.because("ScaledToZero", "No pods are wanted")
	default:
		return fine.because("Available", "Every pod is up to date and Ready")
	}
}
