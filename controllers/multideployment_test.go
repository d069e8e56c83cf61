package controllers

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	autoscalingv1 "k8s.io/api/autoscaling/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/csi/attributes"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
)

func TestDeploymentCarriesTheVolume(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a")
	w.importedImage("debian")
	f := w.addFleet("vms", `image: {name: debian}, prefetch: {profile: web, thresholdPercent: 0}, template: {
		metadata: {labels: {app: web}, annotations: {note: kept}},
		spec: {
			initContainers: [{name: init, image: qemu}],
			containers: [{name: vm, image: qemu}, {name: own, image: qemu, volumeMounts: [{name: disk, mountPath: /own}]}],
			affinity: {nodeAffinity: {requiredDuringSchedulingIgnoredDuringExecution: {nodeSelectorTerms: [
				{matchExpressions: [{key: gpu, operator: Exists}]}, {}]}}}}}`)
	f.sync()
	template := f.deployment.Spec.Template
	pod := template.Spec
	equal(t, "the user's metadata", []string{template.Labels["app"], template.Annotations["note"]}, []string{"web", "kept"})
	equal(t, "volume", f.volume(), attributes.Volume{
		Image: "debian", ImageNamespace: w.name, Digest: someDigest, Rollout: f.object.Status.Rollout.ID,
		Prefetch: pool.Prefetch{Enabled: true, Profile: "web", Order: pool.Earliest, ReadAhead: true},
	})
	equal(t, "mounts", slices.Concat(pod.InitContainers[0].VolumeMounts, pod.Containers[0].VolumeMounts, pod.Containers[1].VolumeMounts),
		[]corev1.VolumeMount{{Name: "disk", MountPath: "/disk"}, {Name: "disk", MountPath: "/disk"}, {Name: "disk", MountPath: "/own"}})
	equal(t, "affinity", pod.Affinity.NodeAffinity.RequiredDuringSchedulingIgnoredDuringExecution.NodeSelectorTerms, []corev1.NodeSelectorTerm{
		{MatchExpressions: []corev1.NodeSelectorRequirement{
			{Key: "gpu", Operator: corev1.NodeSelectorOpExists},
			{Key: kube.RepositoryLabel, Operator: corev1.NodeSelectorOpIn, Values: []string{w.name}},
		}},
		{},
	})
	equal(t, "spread", pod.TopologySpreadConstraints[0].WhenUnsatisfiable, corev1.ScheduleAnyway)

	f.scale(3)
	equal(t, "replicas", *f.deployment.Spec.Replicas, 3)
	equal(t, "template after scaling", f.deployment.Spec.Template, template)
	f.reportReady(3)
	awaitReady(t, f.object, true, "Available")
	var scale autoscalingv1.Scale
	ok(t, cluster.admin.SubResource("scale").Get(t.Context(), f.object, &scale))
	equal(t, "scale", scale.Status, autoscalingv1.ScaleStatus{Replicas: 3, Selector: metav1.FormatLabelSelector(f.deployment.Spec.Selector)})

	setStatus(t, f.deployment, func() {
		f.deployment.Status.Conditions = []appsv1.DeploymentCondition{
			{Type: appsv1.DeploymentReplicaFailure, Status: corev1.ConditionTrue, Message: "violates PodSecurity"},
		}
	})
	awaitFault(t, f.object, "ReplicaFailure", "violates PodSecurity")
}

func TestBlockModeGivesEachPodAClaim(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a")
	w.importedImage("debian")
	f := w.addFleet("vms", "image: {name: debian}, volume: {mode: Block, mountPath: /dev/disk}, "+plainTemplate)
	await(t, f.deployment, "the Deployment", func() bool { return len(f.deployment.Spec.Template.Spec.Volumes) == 1 })
	pod := f.deployment.Spec.Template.Spec
	claim := pod.Volumes[0].Ephemeral.VolumeClaimTemplate
	equal(t, "devices", pod.Containers[0].VolumeDevices, []corev1.VolumeDevice{{Name: "disk", DevicePath: "/dev/disk"}})
	equal(t, "claim", []string{
		*claim.Spec.StorageClassName, string(*claim.Spec.VolumeMode), claim.Spec.Resources.Requests.Storage().String(),
		claim.Spec.DataSourceRef.Name, claim.Annotations[attributes.AnnotationPrefix+"digest"],
	}, []string{"paceline", "Block", "1Gi", "debian", someDigest.String()})
}

func TestSocketModeReachesThePods(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a")
	w.importedImage("debian")
	f := w.addFleet("vms", "image: {name: debian}, volume: {mode: Socket}, "+plainTemplate)
	await(t, f.deployment, "the Deployment", func() bool { return len(f.deployment.Spec.Template.Spec.Volumes) == 1 })
	equal(t, "mode", f.deployment.Spec.Template.Spec.Volumes[0].CSI.VolumeAttributes["mode"], "Socket")
}

func TestNoPodsWithoutAUsableImage(t *testing.T) {
	t.Parallel()
	w, tenant := newWorld(t, "a"), emptyWorld(t)
	own := w.addFleet("own", "image: {name: debian}, "+plainTemplate)
	f := tenant.addFleet("vms", "replicas: 3, image: {name: debian, namespace: "+w.name+"}, volume: {mode: Filesystem}, "+plainTemplate)
	awaitFault(t, own.object, "ImageNotFound", "debian")
	awaitFault(t, f.object, "ImageNotShared", "sharedWith")

	diskImage := w.addImage("debian", signedURL)
	awaitReady(t, own.object, false, "ImageNotReady")
	awaitGone(t, own.deployment)
	w.reportImport(w.nodes[0], diskImage, pool.Import{VirtualBytes: gibibyte, Digest: someDigest})
	awaitReady(t, own.object, false, "Progressing")
	awaitReady(t, f.object, false, "ImageNotShared")

	patch(t, diskImage, "spec: {sharedWith: [%s]}", tenant.name)
	patch(t, w.repository, "spec: {mountNamespaces: [%s]}", tenant.name) // it is the image's that counts
	awaitFault(t, f.object, "MountNotAllowed", "add "+w.name)
	awaitGone(t, f.deployment)
	patch(t, w.repository, "spec: {mountNamespaces: [%s]}", w.name)
	awaitReady(t, f.object, false, "Progressing")
	f.sync()
	equal(t, "mode", f.volume().Filesystem, true)

	// Without its image the fleet runs on, and can only shrink.
	template := f.deployment.Spec.Template
	remove(t, diskImage)
	awaitReady(t, f.object, false, "ImageNotShared")
	f.change("replicas: 5, prefetch: {mode: 'Off'}")
	equal(t, "replicas", *f.deployment.Spec.Replicas, 3)
	f.change("replicas: 2")
	equal(t, "replicas", *f.deployment.Spec.Replicas, 2)
	equal(t, "template", f.deployment.Spec.Template, template)
}

func TestBadTemplates(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a")
	w.importedImage("debian")
	for _, c := range []struct{ name, pod, reason, words string }{
		{"mistyped", "containers: vm", "InvalidTemplate", "containers"},
		{"misspelt", "containers: [{name: vm, image: qemu, readynessProbe: {}}]", "InvalidTemplate", "readynessProbe"},
		{"clashing", "containers: [{name: vm, image: qemu}], volumes: [{name: disk}]", "InvalidTemplate", "spec.volume.name"},
		{"imageless", "containers: [{name: vm}]", "DeploymentRefused", "image: Required value"},
	} {
		f := w.addFleet(c.name, "image: {name: debian}, template: {spec: {"+c.pod+"}}")
		awaitFault(t, f.object, c.reason, c.words)
		awaitGone(t, f.deployment)
	}

	kubectl(t, "create", "deployment", "-n", w.name, "taken", "--image=web")
	f := w.addFleet("taken", "image: {name: debian}, "+plainTemplate)
	awaitFault(t, f.object, "NameTaken", "Deployment taken")
	f.sync()
	equal(t, "the other Deployment's generation", f.deployment.Generation, 1)
}

func TestSpeedupOfThreeRollouts(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a", "b")
	diskImage := w.importedImage("debian")
	f := w.addFleet("vms", "replicas: 2, image: {name: debian}, prefetch: {mode: 'Off'}, "+plainTemplate)
	f.sync()
	f.addPod(onDemand(12 * sec))
	awaitCondition(t, f.object, v1alpha1.ConditionBooted, false, "WaitingForBoots", "1 of 2")
	equal(t, "boot times of half a rollout", f.object.Status.Boot, nil)
	f.boot(onDemand(10 * sec))
	f.expectSpeedup("1.00 Measured 12s")

	// The baseline outlives the MultiDeployment. The earlier pods are still about, and are not counted.
	remove(t, f.object)
	old := f.deployment
	f = w.addFleet("vms", "replicas: 2, image: {name: debian}, "+plainTemplate)
	awaitReady(t, f.object, false, "WaitingForDeletion")
	remove(t, old)
	awaitReady(t, f.object, false, "Progressing")
	f.sync()
	f.boot(prefetched(8*sec, 1*sec), prefetched(7*sec, 3*sec))
	f.expectSpeedup("1.50 Measured 12s")

	first := f.volume().Rollout
	f.scale(0)
	f.reportReady(0)
	awaitReady(t, f.object, true, "ScaledToZero")
	equal(t, "boot times of no pods", f.object.Status.Boot, nil)
	f.scale(2)
	if f.volume().Rollout == first {
		t.Error("pods that start from none share a rollout with those before")
	}
	f.boot(prefetched(6*sec, 1*sec), prefetched(4*sec, 1*sec))
	f.expectSpeedup("2.00 Measured 12s")
	table := strings.Fields(kubectl(t, "get", "multideployments", "-n", w.name))
	equal(t, "kubectl get", table[:len(table)-1],
		strings.Fields("NAME DESIRED READY STATUS BOOT SPEEDUP BASELINE HITS AGE vms 2 2 Available 6s 2.00 Measured 180"))

	f.change("template: {metadata: {labels: {version: two}}}")
	equal(t, "figures of a new rollout", []any{f.object.Status.Boot == nil, f.object.Status.Speedup == nil, f.object.Status.Chunks == nil}, []any{true, true, true})
	f.boot(prefetched(6*sec, 3*sec), prefetched(4*sec, 1*sec))
	f.expectSpeedup("1.50 Estimated 9s")
	ok(t, refresh(t, diskImage))
	equal(t, "baselines", len(diskImage.Status.Baselines), 1)
}

func TestLaterPodsAreNoRollout(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a")
	diskImage := w.importedImage("debian")
	f := w.addFleet("vms", "replicas: 2, image: {name: debian}, prefetch: {mode: 'Off'}, "+plainTemplate)
	f.sync()
	pods := f.boot(onDemand(10*sec), onDemand(12*sec))
	ok(t, refresh(t, diskImage))
	baselines := diskImage.Status.Baselines
	equal(t, "baselines", len(baselines), 1)

	remove(t, pods[1])
	f.boot(onDemand(2 * sec))
	f.expectSpeedup("")
	f.scale(3)
	f.boot(onDemand(2 * sec))
	f.expectSpeedup("")

	// Scaled before its first pod was seen.
	f.change("replicas: 1, prefetch: {mode: Adaptive}")
	f.scale(2)
	f.boot(prefetched(4*sec, 2*sec), prefetched(3*sec, 0))
	f.expectSpeedup("1.50 Estimated 6s")

	ok(t, refresh(t, diskImage))
	equal(t, "baselines", diskImage.Status.Baselines, baselines)
}

func TestRollingUpdateIsNotMeasured(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a")
	diskImage := w.importedImage("debian")
	f := w.addFleet("vms", "replicas: 2, image: {name: debian}, prefetch: {mode: 'Off'}, "+plainTemplate)
	f.sync()
	f.boot(onDemand(10*sec), onDemand(12*sec))
	ok(t, refresh(t, diskImage))
	baselines := diskImage.Status.Baselines

	f.change("prefetch: {mode: Adaptive}")
	f.boot(prefetched(4*sec, 2*sec), prefetched(3*sec, 0))
	f.expectSpeedup("1.50 Estimated 6s")
	f.change("prefetch: {mode: 'Off'}")
	f.boot(onDemand(5*sec), onDemand(5*sec))
	f.expectSpeedup("")
	ok(t, refresh(t, diskImage))
	equal(t, "baselines", diskImage.Status.Baselines, baselines)
}

// This test is not parallel, so it has the operator to itself.
func TestIdleOperatorWritesNothing(t *testing.T) {
	w := newWorld(t, "a", "b")
	diskImage := w.importedImage("debian")
	pending := w.addImage("pending", signedURL)
	attempt(t, awaitJob(t, pending, nil), "1", running)
	f := w.addFleet("vms", "replicas: 2, image: {name: debian}, prefetch: {mode: 'Off'}, "+plainTemplate)
	f.sync()
	f.boot(onDemand(10*sec), onDemand(12*sec))
	eventually(t, func() error {
		settle()
		if writes := takeWrites(); len(writes) > 0 {
			return fmt.Errorf("the operator is still writing: %q", writes)
		}
		return nil
	})

	// Each of these starts a reconcile.
	for _, object := range []resourceObject{w.repository, w.nodes[0], diskImage, pending, f.object} {
		patch(t, object, "metadata: {annotations: {touched: 'yes'}}")
	}
	settle()
	equal(t, "writes", takeWrites(), nil)
}
