package controllers

import (
	"errors"
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/json"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
)

// machineSpec is the part of a VirtualMachine's spec that the operator reads. The rest passes through unseen.
type machineSpec struct {
	Running             *bool         `json:"running"`
	RunStrategy         string        `json:"runStrategy"`
	DataVolumeTemplates []struct{}    `json:"dataVolumeTemplates"`
	Template            *instanceSpec `json:"template"`
}

type instanceSpec struct {
	Metadata v1alpha1.TemplateMetadata `json:"metadata"`
	Spec     struct {
		Volumes []namedEntry `json:"volumes"`
		Domain  struct {
			Devices struct {
				Disks []namedEntry `json:"disks"`
			} `json:"devices"`
		} `json:"domain"`
	} `json:"spec"`
}

type namedEntry struct {
	Name string `json:"name"`
}

// machineTemplate is a MultiDeployment's template of VMs, decoded.
type machineTemplate struct {
	machineSpec
	fleet *v1alpha1.MultiDeployment
	whole map[string]any
	// placement has the template's affinity and spread, which are those of a pod.
	placement corev1.PodSpec
}

func parseMachineTemplate(fleet *v1alpha1.MultiDeployment) (*machineTemplate, error) {
	t, raw := &machineTemplate{fleet: fleet}, fleet.Spec.VirtualMachineTemplate.Spec.Raw
	if err := errors.Join(json.Unmarshal(raw, &t.machineSpec), json.Unmarshal(raw, &t.whole)); err != nil {
		return nil, err
	}
	switch volume := (namedEntry{fleet.Spec.Volume.Name}); {
	case t.Template == nil:
		return nil, errors.New("it has no template")
	case len(t.DataVolumeTemplates) > 0:
		return nil, errors.New("it has dataVolumeTemplates, which all replicas would share")
	case slices.Contains(t.Template.Spec.Volumes, volume):
		return nil, fmt.Errorf("it has a volume named %s, which is the image's: remove it, or change spec.volume.name", volume.Name)
	}
	// These are encoded again, so a field that is not known here would be lost without a word.
	placement := map[string]any{}
	for _, name := range []string{"affinity", "topologySpreadConstraints"} {
		placement[name], _, _ = unstructured.NestedFieldNoCopy(t.whole, "template", "spec", name)
	}
	return t, runtime.DefaultUnstructuredConverter.FromUnstructuredWithValidation(placement, &t.placement, true)
}

// machine returns a replica's VirtualMachine: the user's template with the claim as its first volume, kept on the nodes
// of the image's repository.
func (t *machineTemplate) machine(index int, image *v1alpha1.DiskImage, r machineRollout) (machine, error) {
	name, volume, ours := machineName(t.fleet, index), t.fleet.Spec.Volume.Name, rolloutLabels(t.fleet, r.id)
	spec := runtime.DeepCopyJSON(t.whole)
	if t.Running == nil && t.RunStrategy == "" {
		spec["runStrategy"] = "Always"
	}
	// KubeVirt hands these labels on to the instance, and from there to its pod.
	objectAt(spec, "template", "metadata")["labels"] = labels.Merge(t.Template.Metadata.Labels, ours)

	instance := objectAt(spec, "template", "spec")
	prepend(instance, "volumes", map[string]any{"name": volume, "persistentVolumeClaim": map[string]any{"claimName": machineClaimName(t.fleet, name)}})
	if !slices.Contains(t.Template.Spec.Domain.Devices.Disks, namedEntry{volume}) {
		prepend(objectAt(instance, "domain", "devices"), "disks", map[string]any{"name": volume, "disk": map[string]any{"bus": "virtio"}})
	}
	placement := t.placement.DeepCopy()
	place(placement, image.Spec.Repository, ours)
	instance["affinity"], instance["topologySpreadConstraints"] = placement.Affinity, placement.TopologySpreadConstraints

	vm, metadata := emptyMachine(), t.fleet.Spec.VirtualMachineTemplate.Metadata
	vm.SetNamespace(t.fleet.Namespace)
	vm.SetName(name)
	vm.SetLabels(labels.Merge(metadata.Labels, ours))
	vm.SetAnnotations(labels.Merge(metadata.Annotations, labels.Set{revisionAnnotation: r.revision, replicasAnnotation: r.replicas}))
	vm.SetOwnerReferences([]metav1.OwnerReference{*metav1.NewControllerRef(t.fleet, v1alpha1.GroupVersion.WithKind("MultiDeployment"))})

	var plain map[string]any // an unstructured object may hold nothing but JSON's types
	text, err := json.Marshal(spec)
	if err == nil {
		err = json.Unmarshal(text, &plain)
	}
	vm.Object["spec"] = plain
	return machine{vm}, err
}

// objectAt returns the object at a path, and makes what is missing or null. machineSpec has checked the types.
func objectAt(object map[string]any, path ...string) map[string]any {
	for _, name := range path {
		next, ok := object[name].(map[string]any)
		if !ok {
			next = map[string]any{}
			object[name] = next
		}
		object = next
	}
	return object
}

func prepend(object map[string]any, list string, entry map[string]any) {
	entries, _ := object[list].([]any)
	object[list] = append([]any{entry}, entries...)
}

func machineClaimName(fleet *v1alpha1.MultiDeployment, machine string) string {
	return machine + "-" + fleet.Spec.Volume.Name
}

// machineClaim returns a VirtualMachine's claim, which the garbage collector deletes after it.
func machineClaim(fleet *v1alpha1.MultiDeployment, image *v1alpha1.DiskImage, vm machine) *corev1.PersistentVolumeClaim {
	template := claimTemplate(fleet, image, vm.rollout())
	claim := &corev1.PersistentVolumeClaim{ObjectMeta: template.ObjectMeta, Spec: template.Spec}
	claim.Namespace, claim.Name = fleet.Namespace, machineClaimName(fleet, vm.GetName())
	claim.Labels = rolloutLabels(fleet, vm.rollout())
	claim.OwnerReferences = []metav1.OwnerReference{{
		APIVersion: kube.KubeVirt.String(), Kind: vm.GetKind(), Name: vm.GetName(), UID: vm.GetUID(), Controller: new(true),
	}}
	return claim
}
