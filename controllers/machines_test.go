package controllers

import (
	"fmt"
	"os"
	"slices"
	"sync"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/util/uuid"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/csi/attributes"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/testenv"
)

const plainMachine = "virtualMachineTemplate: {spec: {template: {spec: {domain: {memory: {guest: 1Gi}}}}}}"

var installing sync.Mutex

// installKubeVirt gives the running cluster KubeVirt's resource definitions, and none of its programs.
func installKubeVirt(t *testing.T) {
	t.Helper()
	needCluster(t)
	definitions := testenv.KubeVirtDefinitions(t, "..")
	installing.Lock()
	defer installing.Unlock()
	if kubectl(t, "get", "--ignore-not-found", "-f", definitions) == "" {
		kubectl(t, "create", "-f", definitions)
		kubectl(t, "wait", "--for=condition=Established", "--timeout=2m", "-f", definitions)
	}
	eventually(t, func() error { return cluster.admin.List(t.Context(), machineList()) })
}

func machineList() *unstructured.UnstructuredList {
	list := &unstructured.UnstructuredList{}
	list.SetGroupVersionKind(kube.KubeVirt.WithKind("VirtualMachineList"))
	return list
}

// vmFleet is a MultiDeployment of VMs, with a stand-in for KubeVirt's controllers and for the garbage collector.
type vmFleet struct{ *fleet }

func newVMWorld(t *testing.T) *world {
	installKubeVirt(t)
	w := newWorld(t, "a")
	w.importedImage("debian")
	return w
}

func (w *world) addVMs(name, fields string) vmFleet {
	w.Helper()
	return vmFleet{w.addFleet(name, "image: {name: debian}, "+fields)}
}

func (f vmFleet) change(spec string) {
	f.Helper()
	patch(f.T, f.object, "spec: {%s}", spec)
	await(f.T, f.object, "the operator", func() bool { return f.object.Status.ObservedGeneration == f.object.Generation })
}

// awaitMachines waits until there are VirtualMachines of exactly these indexes, each with its claim.
func (f vmFleet) awaitMachines(indexes ...int) (machines []machine) {
	f.Helper()
	eventually(f.T, func() (err error) {
		machines, err = listMachines(f.Context(), cluster.admin, f.object)
		var got []int
		for _, m := range machines {
			if claim := f.claim(m); refresh(f.T, claim) == nil && metav1.IsControlledBy(claim, m) {
				got = append(got, m.index())
			}
		}
		if err != nil || len(machines) != len(indexes) || !slices.Equal(got, indexes) {
			return fmt.Errorf("of %d VMs, %v have claims, want %v (%w)", len(machines), got, indexes, err)
		}
		return nil
	})
	return machines
}

func (f vmFleet) claim(m machine) *corev1.PersistentVolumeClaim {
	return &corev1.PersistentVolumeClaim{ObjectMeta: named(f.name, m.GetName()+"-disk")}
}

// request returns what the populator would make of a VM's claim.
func (f vmFleet) request(m machine) attributes.Volume {
	claim := f.claim(m)
	ok(f.T, refresh(f.T, claim))
	volume, err := attributes.Parse(attributes.ForDataSource(nil, claim.Annotations, "", claim.Spec.DataSourceRef.Name))
	ok(f.T, err)
	return volume
}

// collect deletes the claims of VMs that are gone.
func (f vmFleet) collect(machines ...machine) {
	f.Helper()
	for _, m := range machines {
		patch(f.T, f.claim(m), "metadata: {finalizers: null}")
		remove(f.T, f.claim(m))
	}
}

func (f vmFleet) setStatus(status string, machines ...machine) {
	f.Helper()
	for _, m := range machines {
		kubectl(f.T, "patch", "-n", f.name, "virtualmachine", m.GetName(), "--subresource=status", "--type=merge", "-p", "status: {"+status+"}")
	}
}

// launch creates a launcher with the labels of the VM's template and the given ones.
func (f vmFleet) launch(m machine, more labels.Set) *corev1.Pod {
	inherited, _, err := unstructured.NestedStringMap(m.Object, "spec", "template", "metadata", "labels")
	ok(f.T, err)
	pod := &corev1.Pod{Spec: corev1.PodSpec{NodeName: f.nodes[0].Name, Containers: []corev1.Container{{Name: "compute", Image: "launcher"}}}}
	pod.Namespace, pod.GenerateName = f.name, "virt-launcher-"
	pod.Labels = labels.Merge(labels.Merge(inherited, labels.Set{kube.ComponentLabel: kube.Launcher}), more)
	return create(f.T, pod)
}

// boot starts each VM, has the node report the figures for it, and waits until the operator has timed them.
func (f vmFleet) boot(machines []machine, end pool.BootEnd, figures pool.Boot) (pods []*corev1.Pod) {
	f.Helper()
	figures.End = end
	for _, m := range machines {
		pod, node := f.launch(m, labels.Set{kube.InstanceLabel: string(uuid.NewUUID())}), f.nodes[0]
		figures.BeganUnixMicro = pod.CreationTimestamp.UnixMicro()
		spec := pool.VolumeSpec{ID: pod.Name, Instance: string(pod.UID), Rollout: f.request(m).Rollout}
		status := kube.AgentStatus(pool.Report{Volumes: []pool.Volume{{Spec: spec, Boot: &figures}}})
		setStatus(f.T, node, func() { node.Status.Volumes = append(node.Status.Volumes, status.Volumes...) })
		pods = append(pods, pod)
	}
	f.setStatus("ready: true", machines...)
	awaitReady(f.T, f.object, true, "Available")
	awaitCondition(f.T, f.object, v1alpha1.ConditionBooted, true, "Timed")
	return pods
}

// restart scales to 0, and then starts the fleet again with a changed spec.
func (f vmFleet) restart(machines []machine, spec string) []machine {
	f.Helper()
	f.change("replicas: 0")
	awaitReady(f.T, f.object, true, "ScaledToZero")
	f.collect(machines...)
	f.change("replicas: 2, " + spec)
	return f.awaitMachines(0, 1)
}

func readObject(t *testing.T, path string) client.Object {
	text, err := os.ReadFile(path)
	ok(t, err)
	return decodeObject(t, string(text))
}
