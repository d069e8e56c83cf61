package controllers

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	autoscalingv1 "k8s.io/api/autoscaling/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/labels"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/testenv"
)

func decodeObject(t *testing.T, text string) *unstructured.Unstructured {
	object := &unstructured.Unstructured{}
	ok(t, yaml.Unmarshal([]byte(text), object))
	return object
}

// This test is not parallel, so no other needs KubeVirt meanwhile.
func TestKubeVirtIsNoticedWhenItIsInstalled(t *testing.T) {
	w := newWorld(t, "a")
	kubectl(t, "delete", "--ignore-not-found", "-f", testenv.KubeVirtDefinitions(t, ".."))
	w.importedImage("debian")
	f := w.addVMs("vms", plainMachine)
	awaitFault(t, f.object, "KubeVirtNotInstalled", "kubevirt.io/v1")
	w.addFleet("pods", "image: {name: debian}, "+plainTemplate).sync()

	installKubeVirt(t)
	f.setStatus("ready: true", f.awaitMachines(0)...)
	awaitReady(t, f.object, true, "Available")

	eventually(t, func() error {
		settle()
		if writes := takeWrites(); len(writes) > 0 {
			return fmt.Errorf("the operator is still writing: %q", writes)
		}
		return nil
	})
	patch(t, f.object, "metadata: {annotations: {touched: 'yes'}}")
	settle()
	equal(t, "writes of an idle operator", takeWrites(), nil)
}

func TestEachReplicaIsAVirtualMachineWithAClaim(t *testing.T) {
	t.Parallel()
	w := newVMWorld(t)
	f := w.addVMs("vms", `volume: {mode: Block, size: 20Gi, accessMode: ReadWriteMany}, prefetch: {profile: web}, virtualMachineTemplate: {
		metadata: {labels: {team: a}},
		spec: {template: {metadata: {labels: {app: web}}, spec: {
			domain: {cpu: {cores: 2}, devices: {disks: [{name: seed}]}},
			volumes: [{name: seed, cloudInitNoCloud: {userData: text}}],
			affinity: {nodeAffinity: {requiredDuringSchedulingIgnoredDuringExecution: {nodeSelectorTerms: [{matchExpressions: [{key: gpu, operator: Exists}]}]}}}}}}}`)
	vm := f.awaitMachines(0)[0]
	await(t, f.object, "the rollout", func() bool { return f.object.Status.Rollout.ID != "" })
	rollout := f.object.Status.Rollout.ID
	ours := "paceline.io/multideployment: vms, paceline.io/role: instance, paceline.io/rollout: '" + rollout + "'"
	want, err := yaml.YAMLToJSON([]byte(`{runStrategy: Always, template: {metadata: {labels: {app: web, ` + ours + `}}, spec: {
		domain: {cpu: {cores: 2}, devices: {disks: [{name: disk, disk: {bus: virtio}}, {name: seed}]}},
		volumes: [{name: disk, persistentVolumeClaim: {claimName: vms-0-disk}}, {name: seed, cloudInitNoCloud: {userData: text}}],
		affinity: {nodeAffinity: {requiredDuringSchedulingIgnoredDuringExecution: {nodeSelectorTerms: [{matchExpressions: [
			{key: gpu, operator: Exists}, {key: paceline.io/repository, operator: In, values: [` + w.name + `]}]}]}}},
		topologySpreadConstraints: [{maxSkew: 1, topologyKey: kubernetes.io/hostname, whenUnsatisfiable: ScheduleAnyway, labelSelector: {matchLabels: {` + ours + `}}}]}}}`))
	ok(t, err)
	got, err := json.Marshal(vm.Object["spec"])
	ok(t, err)
	equal(t, "spec", string(got), string(want))
	equal(t, "the user's label", vm.GetLabels()["team"], "a")

	claim, request := f.claim(vm), f.request(vm)
	ok(t, refresh(t, claim))
	equal(t, "claim", []string{
		*claim.Spec.StorageClassName, string(*claim.Spec.VolumeMode), string(claim.Spec.AccessModes[0]), claim.Spec.Resources.Requests.Storage().String(),
		request.Rollout, request.Prefetch.Profile, request.Digest.String(),
	}, []string{"paceline-movable", "Block", "ReadWriteMany", "20Gi", rollout, "web", someDigest.String()})

	kubectl(t, "scale", "-n", w.name, "multideployment", "vms", "--replicas", "3")
	machines := f.awaitMachines(0, 1, 2)
	equal(t, "after scaling", []string{string(machines[0].GetUID()), machines[2].rollout()}, []string{string(vm.GetUID()), rollout})
	f.setStatus("printableStatus: ErrorUnschedulable", machines[1])
	f.setStatus("ready: true", machines[0], machines[2])
	awaitReady(t, f.object, false, "Progressing", "vms-1 is ErrorUnschedulable")
	f.setStatus("conditions: [{type: Failure, status: 'True', message: no such instancetype}]", machines[1])
	awaitFault(t, f.object, "ReplicaFailure", "no such instancetype")
	f.setStatus("ready: true, conditions: null", machines[1])
	awaitReady(t, f.object, true, "Available")
	var scale autoscalingv1.Scale
	ok(t, cluster.admin.SubResource("scale").Get(t.Context(), f.object, &scale))
	equal(t, "scale", scale.Status, autoscalingv1.ScaleStatus{Replicas: 3, Selector: kube.MultiDeploymentLabel + "=vms"})

	// A restored backup has no status, and that must cost no disk.
	setStatus(t, f.object, func() { f.object.Status = v1alpha1.MultiDeploymentStatus{} })
	awaitReady(t, f.object, true, "Available")
	equal(t, "rollout", f.object.Status.Rollout.ID, rollout)

	// A VM that is deleted comes back, but never on its old disk.
	remove(t, machines[1].Unstructured)
	awaitReady(t, f.object, false, "WaitingForDeletion", "vms-1-disk")
	f.awaitMachines(0, 2)
	f.collect(machines[1])
	f.awaitMachines(0, 1, 2)
	f.change("replicas: 1")
	equal(t, "the VM that stays", f.awaitMachines(0)[0].GetUID(), vm.GetUID())
}

func TestRolloutReplacesVMsAFewAtATime(t *testing.T) {
	t.Parallel()
	w := newVMWorld(t)
	f := w.addVMs("vms", "replicas: 2, "+plainMachine)
	old := f.awaitMachines(0, 1)
	f.boot(old, pool.EndQuiet, onDemand(10*sec))

	f.change("virtualMachineTemplate: {spec: {template: {spec: {domain: {memroy: {guest: 2Gi}}}}}}")
	awaitFault(t, f.object, "VirtualMachineRefused", "memroy")
	equal(t, "a VM after a refused change", f.awaitMachines(0, 1)[1].GetUID(), old[1].GetUID())
	equal(t, "the figures after a refused change", f.object.Status.Boot != nil, true)

	// KubeVirt holds a VirtualMachine until its guest has shut down, and calls it ready until then.
	patch(t, old[1].Unstructured, "metadata: {finalizers: [kubevirt.io/virtualMachineControllerFinalize]}")
	w.importedImage("newer")
	f.change("image: {name: newer}, virtualMachineTemplate: {spec: {template: {spec: {domain: {memroy: null}}}}}")
	awaitReady(t, f.object, false, "Progressing")
	settle()
	stopping := f.awaitMachines(0, 1)
	equal(t, "which VMs are leaving", []bool{stopping[0].leaving(), stopping[1].leaving()}, []bool{false, true})
	equal(t, "ready replicas", f.object.Status.ReadyReplicas, 1)
	patch(t, old[1].Unstructured, "metadata: {finalizers: null}")
	f.awaitMachines(0)
	f.collect(old[1])
	mixed := f.awaitMachines(0, 1)
	settle()
	equal(t, "the old VM while the new is not Ready", f.awaitMachines(0, 1)[0].GetUID(), old[0].GetUID())
	f.setStatus("ready: true", mixed[1])
	f.awaitMachines(1)
	f.collect(old[0])
	machines := f.awaitMachines(0, 1)
	if first, second := f.request(machines[0]), f.request(machines[1]); first != second || first.Image != "newer" || first.Rollout == old[0].rollout() {
		t.Errorf("after rollout %s the claims ask for %+v and %+v", old[0].rollout(), first, second)
	}
	f.boot(machines, pool.EndGuestAgent, prefetched(4*sec, 2*sec))
	f.expectSpeedup("1.50 Estimated 6s")
}

func TestSpeedupOfVMs(t *testing.T) {
	t.Parallel()
	f := newVMWorld(t).addVMs("vms", "replicas: 2, prefetch: {mode: 'Off'}, "+plainMachine)
	machines := f.awaitMachines(0, 1)
	f.boot(machines, pool.EndQuiet, onDemand(12*sec))
	f.expectSpeedup("1.00 Measured 12s")

	machines = f.restart(machines, "prefetch: {mode: Adaptive}")
	pods := f.boot(machines, pool.EndQuiet, prefetched(6*sec, sec))
	f.expectSpeedup("2.00 Measured 12s")
	equal(t, "end", f.object.Status.Boot.EndedBy, v1alpha1.EndedByQuiet)

	// The figures stand during a migration and after it.
	booted := f.object.Status.DeepCopy()
	f.launch(machines[0], labels.Set{kube.InstanceLabel: pods[0].Labels[kube.InstanceLabel], kube.MigrationLabel: "a-migration"})
	settle()
	remove(t, pods[0])
	settle()
	ok(t, refresh(t, f.object))
	equal(t, "status", &f.object.Status, booted)

	// The baseline had another end.
	machines = f.restart(machines, "")
	f.boot(machines, pool.EndGuestAgent, prefetched(4*sec, sec))
	f.expectSpeedup("1.25 Estimated 5s")
	f.boot(f.restart(machines, ""), pool.EndTimeLimit, prefetched(299*sec, sec))
	f.expectSpeedup("")
}

func TestQuotaOfVMsHoldsUpNeitherClaimsNorRollouts(t *testing.T) {
	t.Parallel()
	w := newVMWorld(t)
	const counted = "count/virtualmachines.kubevirt.io"
	limit := corev1.ResourceList{counted: resource.MustParse("1")}
	quota := create(t, &corev1.ResourceQuota{ObjectMeta: named(w.name, "vms"), Spec: corev1.ResourceQuotaSpec{Hard: limit}})
	setStatus(t, quota, func() {
		quota.Status = corev1.ResourceQuotaStatus{Hard: limit, Used: corev1.ResourceList{counted: resource.MustParse("0")}}
	})
	f := w.addVMs("vms", "replicas: 2, "+plainMachine)
	awaitFault(t, f.object, "VirtualMachineRefused", "exceeded quota")
	f.awaitMachines(0)
	f.change("replicas: 1, prefetch: {profile: other}")
	f.awaitMachines()
}

func TestBadMultiDeploymentsOfVMs(t *testing.T) {
	t.Parallel()
	w := newVMWorld(t)
	template := func(spec string) string { return "virtualMachineTemplate: {spec: {" + spec + "}}" }
	other := decodeObject(t, "{apiVersion: kubevirt.io/v1, kind: VirtualMachine, metadata: {name: taken-0, namespace: "+w.name+"}, spec: {template: {}}}")
	create(t, other)
	claim := decodeObject(t, `{apiVersion: v1, kind: PersistentVolumeClaim, metadata: {name: claimed-0-disk, namespace: `+w.name+`},
		spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 1Gi}}}}`)
	create(t, claim)
	for _, c := range []struct{ name, fields, reason, words string }{
		{"empty", template(""), "InvalidTemplate", "no template"},
		{"mistyped", template("template: {spec: {volumes: root}}"), "InvalidTemplate", "volumes"},
		{"clashing", template("template: {spec: {volumes: [{name: disk}]}}"), "InvalidTemplate", "spec.volume.name"},
		{"sharing", template("template: {}, dataVolumeTemplates: [{spec: {}}]"), "InvalidTemplate", "dataVolumeTemplates"},
		{"misplaced", template("template: {spec: {affinity: {nodeAfinity: {}}}}"), "InvalidTemplate", "nodeAfinity"},
		{"misspelt", template("template: {spec: {domian: {}}}"), "VirtualMachineRefused", "domian"},
		{"small", "volume: {size: 512Mi}, " + plainMachine, "VolumeTooSmall", "needs 1Gi"},
		{"taken", plainMachine, "NameTaken", "VirtualMachine taken-0"},
		{"claimed", plainMachine, "NameTaken", "PersistentVolumeClaim claimed-0-disk"},
	} {
		f := w.addVMs(c.name, c.fields)
		awaitFault(t, f.object, c.reason, c.words)
		f.awaitMachines()
	}

	vms, pods := w.addVMs("vms", "replicas: 0, "+plainMachine).object, w.addFleet("pods", "image: {name: debian}, "+plainTemplate).object
	for _, c := range []struct {
		object        client.Object
		spec, refusal string
	}{
		{vms, plainTemplate, "exclude each other"},
		{vms, "virtualMachineTemplate: null, " + plainTemplate, "between pods and VMs"},
		{vms, "virtualMachineTemplate: {spec: text}", "must be of type object"},
		{vms, "volume: {mode: Socket}", "File or Block"},
		{vms, "volume: {accessMode: ReadWriteMany}", "needs mode Block"},
		{vms, "volume: {size: '1e1.5'}", "such as 20Gi"},
		{vms, "volume: {size: -1}", "such as 20Gi"},
		{vms, "volume: {size: 2Pi}", "at most 1Pi"},
		{vms, "volume: {size: 1.5Gi}", ""},
		{vms, "volume: {size: 2147483648}", ""},
		{pods, "volume: {size: 2Gi}", "for claims"},
		{pods, "volume: {size: 2Gi, mode: Block}", ""},
	} {
		err := tryPatch(t, c.object, "spec: {"+c.spec+"}")
		if (err == nil) != (c.refusal == "") || err != nil && !strings.Contains(err.Error(), c.refusal) {
			t.Errorf("%s: got %v, want the refusal %q", c.spec, err, c.refusal)
		}
	}
}

// awaitRefusal repeats a request until it is refused with the given words: roles and policies take a moment to hold.
func awaitRefusal(t *testing.T, words string, request func() error) {
	t.Helper()
	eventually(t, func() error {
		if err := request(); err == nil || !strings.Contains(err.Error(), words) {
			return fmt.Errorf("want a refusal with %q, got %w", words, err)
		}
		return nil
	})
}

func TestNobodyGainsRightsOverVMs(t *testing.T) {
	t.Parallel()
	installKubeVirt(t)
	w := emptyWorld(t)
	grant := func(resource string) {
		kubectl(t, "create", "role", "-n", w.name, resource, "--verb=create,patch", "--resource="+resource)
		kubectl(t, "create", "rolebinding", "-n", w.name, resource, "--role="+resource, "--user="+w.name)
	}
	user := actingAs(t, w.name)
	try := func(template string) func() error {
		return func() error {
			text := "{apiVersion: paceline.io/v1alpha1, kind: MultiDeployment, metadata: {name: new, namespace: " + w.name + "}, spec: {image: {name: debian}, " + template + "}}"
			return user.Create(t.Context(), decodeObject(t, text), client.DryRunAll)
		}
	}
	grant("multideployments")
	eventually(t, try(plainTemplate))
	awaitRefusal(t, "right to create virtualmachines", try(plainMachine))

	existing := w.addVMs("vms", plainMachine).object
	edit := func(change func(*v1alpha1.MultiDeployment)) error {
		changed := existing.DeepCopy()
		change(changed)
		return user.Patch(t.Context(), changed, client.MergeFrom(existing), client.DryRunAll)
	}
	ok(t, edit(func(d *v1alpha1.MultiDeployment) { d.Labels = map[string]string{"team": "a"} }))
	awaitRefusal(t, "right to create virtualmachines", func() error {
		return edit(func(d *v1alpha1.MultiDeployment) { d.Spec.Image.Name = "other" })
	})
	grant("virtualmachines")
	awaitRefusal(t, "right to create persistentvolumeclaims", try(plainMachine))
	grant("persistentvolumeclaims")
	eventually(t, try(plainMachine))

	other := readObject(t, "../config/kubevirt/virtualmachine.yaml")
	other.SetNamespace(w.name)
	create(t, other)
	awaitRefusal(t, "only the VirtualMachines of a MultiDeployment", func() error {
		return actingAs(t, operatorAccount(system)).Delete(t.Context(), other, client.DryRunAll)
	})
}

func TestKubeVirtSamplesMatchItsDefinitions(t *testing.T) {
	t.Parallel()
	w := newVMWorld(t)
	for _, name := range []string{"virtualmachine", "virtualmachinepool", "multideployment"} {
		sample := readObject(t, "../config/kubevirt/"+name+".yaml")
		sample.SetNamespace(w.name)
		ok(t, cluster.admin.Create(t.Context(), sample, client.FieldValidation("Strict")))
	}
	f := vmFleet{&fleet{world: w, object: &v1alpha1.MultiDeployment{ObjectMeta: named(w.name, "vms")}}}
	claim := f.claim(f.awaitMachines(0, 1, 2, 3, 4, 5)[0])
	ok(t, refresh(t, claim))
	equal(t, "claim", []string{*claim.Spec.StorageClassName, string(*claim.Spec.VolumeMode)}, []string{"paceline", string(corev1.PersistentVolumeFilesystem)})
}
