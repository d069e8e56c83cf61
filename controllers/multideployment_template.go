package controllers

import (
	"cmp"
	"encoding/json"
	"errors"
	"iter"
	"slices"
	"strconv"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/csi/attributes"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
)

// These StorageClasses are installed with Paceline.
const (
	defaultClass = "paceline"
	movableClass = "paceline-movable"
)

// templateHash names what two rollouts must share, beside image and replica count, for their boot times to compare.
func templateHash(fleet *v1alpha1.MultiDeployment) (string, error) {
	template, err := json.Marshal(fleet.Spec.Template)
	if vms := fleet.Spec.VirtualMachineTemplate; vms != nil {
		template, err = json.Marshal(vms)
	}
	volume := fleet.Spec.Volume
	parts := []string{fleet.Namespace, string(template), volume.Name, string(volume.Mode), volume.MountPath, volume.StorageClassName}
	// A field that is not set adds nothing, so the hashes of earlier releases hold.
	if volume.Size != nil {
		parts = append(parts, "size", strconv.FormatInt(volume.Size.Value(), 10))
	}
	if volume.AccessMode != "" {
		parts = append(parts, "accessMode", string(volume.AccessMode))
	}
	return hash(parts...), err
}

// revisionHash names all that the pods are made from. It covers the user's input and not what podTemplate adds, so a
// new operator restarts no pod.
func revisionHash(fleet *v1alpha1.MultiDeployment, image *v1alpha1.DiskImage) (string, error) {
	template, templateErr := templateHash(fleet)
	prefetch, prefetchErr := json.Marshal(fleet.Spec.Prefetch)
	return hash(template, string(prefetch), image.Namespace, image.Name, image.Spec.Repository, image.Status.Digest),
		errors.Join(templateErr, prefetchErr)
}

func fleetSelector(fleet *v1alpha1.MultiDeployment) labels.Set {
	return labels.Set{kube.MultiDeploymentLabel: fleet.Name}
}

func fleetLabels(fleet *v1alpha1.MultiDeployment) labels.Set {
	return labels.Set{kube.MultiDeploymentLabel: fleet.Name, kube.RoleLabel: kube.RoleInstance}
}

func rolloutLabels(fleet *v1alpha1.MultiDeployment, rollout string) labels.Set {
	return labels.Merge(fleetLabels(fleet), labels.Set{kube.RolloutLabel: rollout})
}

func newDeployment(fleet *v1alpha1.MultiDeployment) *appsv1.Deployment {
	return &appsv1.Deployment{
		ObjectMeta: metav1.ObjectMeta{Namespace: fleet.Namespace, Name: fleet.Name, Labels: fleetLabels(fleet)},
		Spec: appsv1.DeploymentSpec{
			Selector:             &metav1.LabelSelector{MatchLabels: fleetSelector(fleet)},
			RevisionHistoryLimit: new(int32(0)), // going back is a change of the MultiDeployment
		},
	}
}

// podTemplate returns the user's template with the volume, kept on the nodes of the image's repository.
func podTemplate(fleet *v1alpha1.MultiDeployment, image *v1alpha1.DiskImage, rollout string) corev1.PodTemplateSpec {
	template, ours := *fleet.Spec.Template.PodTemplateSpec.DeepCopy(), rolloutLabels(fleet, rollout)
	template.Labels = labels.Merge(template.Labels, ours)
	if volume := fleet.Spec.Volume; volume.Mode == v1alpha1.VolumeBlock {
		addBlockVolume(&template.Spec, volume, claimTemplate(fleet, image, rollout))
	} else {
		addInlineVolume(&template.Spec, volume, volumeRequest(fleet, image, rollout))
	}
	place(&template.Spec, image.Spec.Repository, ours)
	return template
}

func volumeRequest(fleet *v1alpha1.MultiDeployment, image *v1alpha1.DiskImage, rollout string) attributes.Volume {
	known, _ := kube.Image(image)
	volume, prefetch := fleet.Spec.Volume, fleet.Spec.Prefetch
	return attributes.Volume{
		Image:          image.Name,
		ImageNamespace: image.Namespace,
		Digest:         known.Digest,
		Filesystem:     volume.Mode == v1alpha1.VolumeFilesystem,
		Socket:         volume.Mode == v1alpha1.VolumeSocket,
		Rollout:        rollout,
		Prefetch: pool.Prefetch{
			Enabled: prefetch.Mode != v1alpha1.PrefetchOff, Profile: prefetch.Profile, ThresholdPercent: int(*prefetch.ThresholdPercent),
			Order: pool.Order(prefetch.Order), ReadAhead: *prefetch.ReadAhead,
		},
	}
}

// claimTemplate describes a replica's claim. Its annotations carry the request, with the rollout's ID, to its volume.
func claimTemplate(fleet *v1alpha1.MultiDeployment, image *v1alpha1.DiskImage, rollout string) *corev1.PersistentVolumeClaimTemplate {
	known, _ := kube.Image(image)
	volume, class, mode := fleet.Spec.Volume, defaultClass, corev1.PersistentVolumeFilesystem
	if volume.AccessMode == corev1.ReadWriteMany {
		class = movableClass
	}
	if volume.Mode == v1alpha1.VolumeBlock {
		mode = corev1.PersistentVolumeBlock
	}
	claim := &corev1.PersistentVolumeClaimTemplate{Spec: corev1.PersistentVolumeClaimSpec{
		StorageClassName: new(cmp.Or(volume.StorageClassName, class)),
		AccessModes:      []corev1.PersistentVolumeAccessMode{cmp.Or(volume.AccessMode, corev1.ReadWriteOnce)},
		VolumeMode:       &mode,
		Resources:        corev1.VolumeResourceRequirements{Requests: corev1.ResourceList{corev1.ResourceStorage: *cmp.Or(volume.Size, kube.Bytes(known.VirtualBytes))}},
		DataSourceRef:    &corev1.TypedObjectReference{APIGroup: new(v1alpha1.GroupVersion.Group), Kind: "DiskImage", Name: image.Name},
	}}
	for key, value := range volumeRequest(fleet, image, rollout).Map() {
		metav1.SetMetaDataAnnotation(&claim.ObjectMeta, attributes.AnnotationPrefix+key, value)
	}
	return claim
}

// place keeps a pod on the nodes of a repository. Unless it says how, it is spread among the pods with its rollout's labels.
func place(pod *corev1.PodSpec, repository string, rollout labels.Set) {
	requireRepository(pod, repository)
	if len(pod.TopologySpreadConstraints) == 0 {
		pod.TopologySpreadConstraints = []corev1.TopologySpreadConstraint{{
			MaxSkew:           1,
			TopologyKey:       corev1.LabelHostname,
			WhenUnsatisfiable: corev1.ScheduleAnyway,
			LabelSelector:     &metav1.LabelSelector{MatchLabels: rollout},
		}}
	}
}

func addInlineVolume(pod *corev1.PodSpec, volume v1alpha1.Volume, request attributes.Volume) {
	pod.Volumes = append(pod.Volumes, corev1.Volume{Name: volume.Name, VolumeSource: corev1.VolumeSource{
		CSI: &corev1.CSIVolumeSource{Driver: attributes.Driver, VolumeAttributes: request.Map()},
	}})
	for c := range containersOf(pod) {
		if !slices.ContainsFunc(c.VolumeMounts, func(m corev1.VolumeMount) bool { return m.Name == volume.Name }) {
			c.VolumeMounts = append(c.VolumeMounts, corev1.VolumeMount{Name: volume.Name, MountPath: volume.MountPath})
		}
	}
}

// addBlockVolume gives each pod a claim of its own, since an inline volume cannot be a block device.
func addBlockVolume(pod *corev1.PodSpec, volume v1alpha1.Volume, claim *corev1.PersistentVolumeClaimTemplate) {
	pod.Volumes = append(pod.Volumes, corev1.Volume{Name: volume.Name, VolumeSource: corev1.VolumeSource{
		Ephemeral: &corev1.EphemeralVolumeSource{VolumeClaimTemplate: claim},
	}})
	for c := range containersOf(pod) {
		if !slices.ContainsFunc(c.VolumeDevices, func(d corev1.VolumeDevice) bool { return d.Name == volume.Name }) {
			c.VolumeDevices = append(c.VolumeDevices, corev1.VolumeDevice{Name: volume.Name, DevicePath: volume.MountPath})
		}
	}
}

func containersOf(pod *corev1.PodSpec) iter.Seq[*corev1.Container] {
	return func(yield func(*corev1.Container) bool) {
		for _, containers := range [][]corev1.Container{pod.InitContainers, pod.Containers} {
			for i := range containers {
				if !yield(&containers[i]) {
					return
				}
			}
		}
	}
}

// requireRepository narrows the pod's node affinity. A node must match any one term, so each gets the requirement,
// except an empty term, which matches no node and would begin to.
func requireRepository(pod *corev1.PodSpec, repository string) {
	member := corev1.NodeSelectorRequirement{Key: kube.RepositoryLabel, Operator: corev1.NodeSelectorOpIn, Values: []string{repository}}
	if pod.Affinity == nil {
		pod.Affinity = &corev1.Affinity{}
	}
	if pod.Affinity.NodeAffinity == nil {
		pod.Affinity.NodeAffinity = &corev1.NodeAffinity{}
	}
	required := &pod.Affinity.NodeAffinity.RequiredDuringSchedulingIgnoredDuringExecution
	if *required == nil {
		*required = &corev1.NodeSelector{NodeSelectorTerms: []corev1.NodeSelectorTerm{{MatchExpressions: []corev1.NodeSelectorRequirement{member}}}}
		return
	}
	for i := range (*required).NodeSelectorTerms {
		if term := &(*required).NodeSelectorTerms[i]; len(term.MatchExpressions)+len(term.MatchFields) > 0 {
			term.MatchExpressions = append(term.MatchExpressions, member)
		}
	}
}
