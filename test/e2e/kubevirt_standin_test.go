//go:build e2e

package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"strings"
	"sync"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"

	"github.com/paceline-io/paceline/internal/kube"
)

// kubeVirtStandIn is not KubeVirt. It takes the place of KubeVirt's controllers, on KubeVirt's own resource definitions,
// and does in their order the things that Paceline can see. For each VirtualMachine it makes an instance, and a launcher
// pod that is Ready while nothing runs in it. Then it reads the disk's header, and only then starts QEMU.
type kubeVirtStandIn struct {
	*story
	// guestAgent has it report that a guest agent has connected once a guest is up.
	guestAgent bool
}

// virtualMachine is as much of one as the stand-in needs.
type virtualMachine struct {
	metav1.ObjectMeta `json:"metadata"`
	Spec              struct {
		RunStrategy string
		Template    struct {
			Metadata metav1.ObjectMeta
			Spec     runtime.RawExtension
		}
	}
}

// run waits for so many VirtualMachines, and boots them side by side. It returns for how long any QEMU ran.
func (k kubeVirtStandIn) run(t *testing.T, replicas int) time.Duration {
	var machines []virtualMachine
	eventually(t, func() error {
		if machines = get[struct{ Items []virtualMachine }](t, "virtualmachines").Items; len(machines) != replicas {
			return fmt.Errorf("there are %d VirtualMachines", len(machines))
		}
		return nil
	})
	for _, vm := range machines {
		k.launch(t, vm)
	}
	for _, vm := range machines {
		k.prepare(t, vm.Name)
	}
	began, errs := time.Now(), make([]error, replicas)
	var guests sync.WaitGroup
	for i, vm := range machines {
		guests.Go(func() { errs[i] = k.boot(vm.Name) })
	}
	guests.Wait()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
	return time.Since(began)
}

func launcherOf(vm string) string { return "virt-launcher-" + vm }

func ownedBy(kind string, owner metav1.ObjectMeta) []metav1.OwnerReference {
	return []metav1.OwnerReference{*metav1.NewControllerRef(&owner, kube.KubeVirt.WithKind(kind))}
}

func applyJSON(t *testing.T, object any) {
	t.Helper()
	text, err := json.Marshal(object)
	if err != nil {
		t.Fatal(err)
	}
	apply(t, string(text))
}

// launch stands in for virt-controller.
func (kubeVirtStandIn) launch(t *testing.T, vm virtualMachine) {
	if vm.Spec.RunStrategy != "Always" {
		t.Fatalf("%s has the run strategy %q", vm.Name, vm.Spec.RunStrategy)
	}
	template := vm.Spec.Template
	applyJSON(t, map[string]any{
		"apiVersion": kube.KubeVirt.String(), "kind": "VirtualMachineInstance", "spec": template.Spec,
		"metadata": metav1.ObjectMeta{Name: vm.Name, Labels: template.Metadata.Labels, OwnerReferences: ownedBy("VirtualMachine", vm.ObjectMeta)},
	})
	instance := get[metav1.PartialObjectMetadata](t, "virtualmachineinstance", vm.Name).ObjectMeta

	pod := corev1.Pod{
		TypeMeta:   metav1.TypeMeta{APIVersion: "v1", Kind: "Pod"},
		ObjectMeta: metav1.ObjectMeta{Name: launcherOf(vm.Name), Labels: maps.Clone(instance.Labels), OwnerReferences: ownedBy("VirtualMachineInstance", instance)},
	}
	pod.Labels[kube.ComponentLabel], pod.Labels[kube.InstanceLabel] = kube.Launcher, string(instance.UID)
	// An instance spells its node selector, affinity, spread and claims as a pod does.
	if err := json.Unmarshal(template.Spec.Raw, &pod.Spec); err != nil {
		t.Fatal(err)
	}
	pod.Spec.TerminationGracePeriodSeconds = new(int64(1))
	pod.Spec.SecurityContext = &corev1.PodSecurityContext{RunAsUser: new(int64(107)), RunAsGroup: new(int64(107)), FSGroup: new(int64(107))}
	pod.Spec.Containers = []corev1.Container{{
		Name: "compute", Image: qemuImage, Command: []string{"sleep", "infinity"},
		VolumeMounts: []corev1.VolumeMount{{Name: pod.Spec.Volumes[0].Name, MountPath: "/disk"}},
	}}
	applyJSON(t, pod)
}

// prepare stands in for the handover to virt-handler, and for what virt-launcher does before it starts QEMU.
func (k kubeVirtStandIn) prepare(t *testing.T, vm string) {
	pod := launcherOf(vm)
	awaitPod(t, pod)
	kubectl(t, "label", "virtualmachineinstance", vm, kube.InstanceNodeLabel+"="+get[corev1.Pod](t, "pod", pod).Spec.NodeName)
	inPod(t, pod, "head -c 2048 /disk/disk.img >/dev/null") // as qemu-img info does
	for _, name := range []string{"boot", "vmlinuz", "initrd"} {
		run(t, k.open(t, name), "kubectl", "exec", "-i", pod, "--", "sh", "-c", "cat >/tmp/"+name)
	}
	kubectl(t, "patch", "virtualmachine", vm, "--subresource=status", "--type=merge", "-p", `{"status": {"ready": true, "printableStatus": "Running"}}`)
}

// boot runs a guest, which powers off once it is up.
func (k kubeVirtStandIn) boot(vm string) error {
	console, err := try(nil, "kubectl", "exec", launcherOf(vm), "--", "sh", "/tmp/boot", "/disk/disk.img")
	if err != nil || !strings.Contains(console, "GUEST-READY") {
		return errors.Join(err, fmt.Errorf("%s did not get ready:\n%s", vm, console))
	}
	if k.guestAgent {
		_, err = try(nil, "kubectl", "patch", "virtualmachineinstance", vm, "--type=merge", "-p", `{"status": {"conditions": [{"type": "AgentConnected", "status": "True"}]}}`)
	}
	return err
}
