package controllers

import (
	"strconv"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/yaml"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/csi/attributes"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
)

const plainTemplate = "template: {spec: {containers: [{name: vm, image: qemu}]}}"

// fleet is a MultiDeployment, with what the stock controllers and the agents would do for it.
type fleet struct {
	*world
	object     *v1alpha1.MultiDeployment
	deployment *appsv1.Deployment
}

// addFleet creates a MultiDeployment whose spec has the given YAML fields.
func (w *world) addFleet(name, fields string) *fleet {
	w.Helper()
	patch(w.T, &corev1.Namespace{ObjectMeta: named("", w.name)}, "metadata: {labels: {pod-security.kubernetes.io/enforce: baseline}}")
	object := &v1alpha1.MultiDeployment{ObjectMeta: named(w.name, name)}
	ok(w.T, yaml.UnmarshalStrict([]byte("{"+fields+"}"), &object.Spec))
	return &fleet{w, create(w.T, object), &appsv1.Deployment{ObjectMeta: named(w.name, name)}}
}

// sync waits until the operator has acted on the spec, and reads the Deployment.
func (f *fleet) sync() {
	f.Helper()
	await(f.T, f.object, "the operator", func() bool { return f.object.Status.ObservedGeneration == f.object.Generation })
	await(f.T, f.deployment, "the Deployment", func() bool { return true })
}

func (f *fleet) change(spec string) {
	f.Helper()
	patch(f.T, f.object, "spec: {%s}", spec)
	f.sync()
}

func (f *fleet) volume() attributes.Volume {
	volumes := f.deployment.Spec.Template.Spec.Volumes
	volume, err := attributes.Parse(volumes[len(volumes)-1].CSI.VolumeAttributes)
	ok(f.T, err)
	return volume
}

// addPod creates a pod of the Deployment, and has the next node report its boot.
func (f *fleet) addPod(figures pool.Boot) *corev1.Pod {
	f.Helper()
	node := f.nodes[0]
	f.nodes = append(f.nodes[1:], node)
	template := f.deployment.Spec.Template.DeepCopy()
	pod := &corev1.Pod{ObjectMeta: template.ObjectMeta, Spec: template.Spec}
	pod.Namespace, pod.GenerateName, pod.Spec.NodeName = f.name, f.object.Name+"-", node.Name
	create(f.T, pod)
	spec := pool.VolumeSpec{ID: pod.Name, Instance: string(pod.UID), Rollout: f.volume().Rollout}
	status := kube.AgentStatus(pool.Report{Volumes: []pool.Volume{{Spec: spec, Boot: &figures}}})
	setStatus(f.T, node, func() { node.Status.Volumes = append(node.Status.Volumes, status.Volumes...) })
	return pod
}

// boot adds a pod for each of the figures, and waits until the operator has timed them.
func (f *fleet) boot(figures ...pool.Boot) (pods []*corev1.Pod) {
	f.Helper()
	before := f.object.Status.Rollout.BootedPods
	for _, b := range figures {
		pods = append(pods, f.addPod(b))
	}
	f.reportReady(*f.deployment.Spec.Replicas)
	await(f.T, f.object, "the boots", func() bool {
		return f.object.Status.Rollout.BootedPods != before && holds(f.object, v1alpha1.ConditionBooted) && holds(f.object, v1alpha1.ConditionReady)
	})
	return pods
}

func (f *fleet) reportReady(n int32) {
	d := f.deployment
	setStatus(f.T, d, func() {
		d.Status = appsv1.DeploymentStatus{ObservedGeneration: d.Generation, Replicas: n, UpdatedReplicas: n, ReadyReplicas: n}
	})
}

func (f *fleet) scale(replicas int) {
	f.Helper()
	kubectl(f.T, "scale", "-n", f.name, "multideployment", f.object.Name, "--replicas", strconv.Itoa(replicas))
	f.sync()
}

func (f *fleet) expectSpeedup(want string) {
	f.Helper()
	equal(f.T, "speedup", describe(f.object.Status.Speedup), want)
}

func onDemand(took time.Duration) pool.Boot {
	return pool.Boot{Duration: took, OnDemand: 100, Local: 20}
}

func prefetched(took, avoided time.Duration) pool.Boot {
	return pool.Boot{Duration: took, Avoided: avoided, Prefetched: 95, Hits: 90, OnDemand: 10, Local: 20}
}
