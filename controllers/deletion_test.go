package controllers

import (
	"fmt"
	"slices"
	"strconv"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/csi/attributes"
	"github.com/paceline-io/paceline/internal/csi/csiplugin"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

// inlinePod binds a pod with an inline volume of the image to a node.
func (w *world) inlinePod(node *v1alpha1.StorageNode, of *v1alpha1.DiskImage) *corev1.Pod {
	source := &corev1.CSIVolumeSource{Driver: attributes.Driver, VolumeAttributes: map[string]string{"image": of.Name}}
	spec := kube.RestrictedPod(corev1.Container{Name: "vm", Image: "qemu"}, corev1.Volume{Name: "disk", VolumeSource: corev1.VolumeSource{CSI: source}})
	spec.NodeName = node.Name
	return create(w.T, &corev1.Pod{ObjectMeta: named(w.name, node.Name+"-"+of.Name), Spec: spec})
}

func (w *world) withdraw(of *v1alpha1.DiskImage, nodes ...*v1alpha1.StorageNode) {
	for _, node := range nodes {
		setStatus(w.T, node, func() { node.Status.WithdrawnImages = append(node.Status.WithdrawnImages, of.UID) })
	}
}

func (w *world) tombstones() *corev1.ConfigMap {
	return &corev1.ConfigMap{ObjectMeta: named(system, kube.TombstonesName(w.name))}
}

func (w *world) awaitRoots(want ...image.Digest) {
	w.Helper()
	configMap := w.tombstones()
	await(w.T, configMap, fmt.Sprint("the roots ", want), func() bool {
		roots := kube.ReadRoots(configMap)
		return roots != nil && slices.Equal(roots.Digests, pool.NewRoots(want).Digests)
	})
}

func TestSilentNodeHoldsUpOnlyTheImagesOfItsPods(t *testing.T) {
	t.Parallel()
	for _, nodes := range []int{2, maxPodLists + 2} { // with which all pods are scanned
		t.Run(strconv.Itoa(nodes), func(t *testing.T) {
			t.Parallel()
			var names []string
			for i := range nodes {
				names = append(names, strconv.Itoa(i))
			}
			w := newWorld(t, names...)
			prompt, silent := w.nodes[0], w.nodes[1]
			used, unused := w.importedImage("used"), w.importedImage("unused")
			pod, ended := w.inlinePod(silent, used), w.inlinePod(silent, unused)
			setStatus(t, ended, func() { ended.Status.Phase = corev1.PodSucceeded })
			w.inlinePod(prompt, unused)
			for _, diskImage := range []*v1alpha1.DiskImage{used, unused} {
				remove(t, diskImage)
				w.withdraw(diskImage, prompt)
			}
			awaitGone(t, unused)
			awaitReady(t, used, false, "InUse", silent.Name, "pod "+w.name+"/"+pod.Name)

			// The node confirms, and has made the volume.
			setStatus(t, silent, func() {
				silent.Status.WithdrawnImages, silent.Status.Volumes = []types.UID{used.UID}, []v1alpha1.NodeVolume{{ID: "v", Image: w.name + "/used"}}
			})
			awaitReady(t, used, false, "InUse", "none left on "+silent.Name)
			setStatus(t, silent, func() { silent.Status.Volumes = nil })
			awaitGone(t, used)
		})
	}
}

func TestClaimsHoldAnImageUntilTheirNodeConfirms(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a", "b")
	a, b := w.nodes[0], w.nodes[1]
	modes, size := []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOnce}, corev1.ResourceList{corev1.ResourceStorage: *kube.Bytes(gibibyte)}
	volume := func(of *v1alpha1.DiskImage, id string) *corev1.PersistentVolume {
		source := &corev1.CSIPersistentVolumeSource{Driver: attributes.Driver, VolumeHandle: id, VolumeAttributes: map[string]string{"image": of.Name, "imageNamespace": w.name}}
		return create(t, &corev1.PersistentVolume{ObjectMeta: named("", w.name+"-"+of.Name), Spec: corev1.PersistentVolumeSpec{
			AccessModes: modes, Capacity: size, PersistentVolumeSource: corev1.PersistentVolumeSource{CSI: source},
		}})
	}
	pinned, elsewhere, movable, unbound := w.importedImage("pinned"), w.importedImage("elsewhere"), w.importedImage("movable"), w.importedImage("unbound")
	volume(pinned, csiplugin.ClaimID("b", "pinned"))
	volume(elsewhere, csiplugin.ClaimID("a", "elsewhere"))
	moving := volume(movable, csiplugin.MovableClaimID("a", "movable"))
	create(t, &storagev1.StorageClass{
		ObjectMeta: named("", w.name), Provisioner: attributes.Driver, Parameters: map[string]string{"image": unbound.Name},
		VolumeBindingMode: new(storagev1.VolumeBindingWaitForFirstConsumer),
	})
	create(t, &corev1.PersistentVolumeClaim{
		ObjectMeta: metav1.ObjectMeta{Namespace: w.name, Name: "claim", Annotations: map[string]string{selectedNode: b.Name}},
		Spec:       corev1.PersistentVolumeClaimSpec{StorageClassName: &w.name, AccessModes: modes, Resources: corev1.VolumeResourceRequirements{Requests: size}},
	})
	unclaimed := w.importedImage("unclaimed")
	for _, diskImage := range []*v1alpha1.DiskImage{pinned, elsewhere, movable, unbound, unclaimed} {
		w.withdraw(diskImage, a)
		remove(t, diskImage)
	}
	awaitGone(t, elsewhere)
	awaitGone(t, unclaimed)
	awaitReady(t, pinned, false, "InUse", b.Name, "PersistentVolume")
	awaitReady(t, unbound, false, "InUse", b.Name, "claim "+w.name+"/claim")

	for _, diskImage := range []*v1alpha1.DiskImage{movable, pinned, unbound} {
		w.withdraw(diskImage, b)
	}
	awaitGone(t, pinned)
	awaitGone(t, unbound)
	awaitReady(t, movable, false, "InUse", moving.Name)
	patch(t, moving, "metadata: {finalizers: null}")
	remove(t, moving)
	awaitGone(t, movable)
}

func TestRootsFollowADigestFromHolderToHolder(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "a", "b")
	a, b := w.nodes[0], w.nodes[1]
	base := w.importedImage("base")
	tombstone := base.UID
	committed, forgotten := image.Sum([]byte("committed")), image.Sum([]byte("forgotten"))

	// A commit is complete on a node that then goes away, and its volume and its base are deleted.
	w.withdraw(base, a, b)
	setStatus(t, b, func() {
		b.Status.Imports = []v1alpha1.NodeImport{{ImageUID: "commit", Digest: committed.String()}, {ImageUID: "running"}}
		b.Status.UnclaimedImages = []v1alpha1.UnclaimedImage{{Origin: "forgotten", Digest: forgotten.String()}}
	})
	setPodReady(t, agentPod(b), false)
	awaitReady(t, b, false, "Away")
	remove(t, base)
	awaitGone(t, base)
	w.awaitRoots(committed, forgotten) // a still reports the import of the base, which has a tombstone

	next := w.addImage("next", "http://images.invalid/next.raw")
	w.reportImport(b, next, pool.Import{VirtualBytes: gibibyte, Digest: committed})
	awaitReady(t, next, true, "Imported")
	setStatus(t, b, func() {
		b.Status.Imports, b.Status.Volumes = nil, []v1alpha1.NodeVolume{{ID: "v", Image: "some/name", Digest: someDigest.String()}, {ID: "blank"}}
	})
	w.awaitRoots(committed, forgotten, someDigest)

	// What a node has of another pool has no manifest in this one.
	setStatus(t, a, func() {
		a.Status.PoolID, a.Status.Volumes = "other", []v1alpha1.NodeVolume{{ID: "v", Digest: image.Sum([]byte("foreign")).String()}}
	})
	patch(t, w.tombstones(), `data: {images: "%s\nforgotten\n"}`, tombstone)
	w.awaitRoots(committed, someDigest)

	// An agent of the first release gives no digest.
	setStatus(t, b, func() { b.Status.Volumes[0].Digest = "" })
	awaitCondition(t, w.repository, v1alpha1.ConditionCleanUpBlocked, true, "UnknownImage", "some/name")
	configMap := w.tombstones()
	await(t, configMap, "the roots to go", func() bool { return kube.ReadRoots(configMap) == nil })
	setStatus(t, b, func() { b.Status.Volumes[0].Image = w.name + "/next" })
	w.awaitRoots(committed)
	await(t, w.repository, "clean-up to go on", func() bool { return !holds(w.repository, v1alpha1.ConditionCleanUpBlocked) })
}

func TestOnlyVolumesAndAwaitedImportsOfAFormerNodeAreRoots(t *testing.T) {
	awaited, used := image.Sum([]byte("awaited")), image.Sum([]byte("used"))
	report := v1alpha1.AgentStatus{
		Imports:         []v1alpha1.NodeImport{{ImageUID: "awaited", Digest: awaited.String()}, {ImageUID: "long deleted", Digest: someDigest.String()}},
		UnclaimedImages: []v1alpha1.UnclaimedImage{{Origin: "long deleted", Digest: someDigest.String()}},
		Volumes:         []v1alpha1.NodeVolume{{ID: "v", Digest: used.String()}},
	}
	lost, left := v1alpha1.StorageNodeStatus{Repository: "r", Lost: true, AgentStatus: report}, v1alpha1.StorageNodeStatus{AgentStatus: report}
	roots, err := gatherRoots("r", nil, []v1alpha1.StorageNode{{Status: lost}, {Status: left}}, []v1alpha1.DiskImage{{ObjectMeta: metav1.ObjectMeta{UID: "awaited"}}})
	if ok(t, err); !slices.Equal(roots.Digests, pool.NewRoots([]image.Digest{awaited, used}).Digests) {
		t.Errorf("the roots are %v", roots.Digests)
	}
}

func TestRootsAreWithheldIfTheyCannotBeComplete(t *testing.T) {
	node := v1alpha1.StorageNode{Status: v1alpha1.StorageNodeStatus{Repository: "r", Certificate: "c", AgentStatus: v1alpha1.AgentStatus{
		Address: "a", Epoch: 1, UnclaimedImages: make([]v1alpha1.UnclaimedImage, kube.MaxUnclaimed),
	}}}
	if roots, err := gatherRoots("r", nil, []v1alpha1.StorageNode{node}, nil); roots != nil || err == nil {
		t.Errorf("a list of unclaimed images that is cut short gives %v and %v", roots, err)
	}

	images := make([]v1alpha1.DiskImage, kube.MaxRoots+1)
	for i := range images {
		images[i].Spec.Repository, images[i].Status.Digest = "r", image.Sum([]byte(strconv.Itoa(i))).String()
	}
	if roots, err := gatherRoots("r", nil, nil, images); roots != nil || err == nil {
		t.Errorf("too many images give roots, or no error: %v", err)
	}

	// The most that is allowed fits, beside the most tombstones.
	needCluster(t)
	roots, err := gatherRoots("r", nil, nil, images[1:])
	ok(t, err)
	var tombstones pool.Tombstones
	for i := range 1100 {
		tombstones = tombstones.With(fmt.Sprintf("%036d", i))
	}
	configMap := &corev1.ConfigMap{ObjectMeta: named("default", "fullest"), Data: kube.TombstonesData(tombstones)}
	kube.SetRoots(configMap, roots)
	ok(t, cluster.admin.Create(t.Context(), configMap, client.DryRunAll))
	equal(t, "roots", len(kube.ReadRoots(configMap).Digests), kube.MaxRoots)
}

func TestDeletionsShareAScanThatBeganAfterThem(t *testing.T) {
	needCluster(t)
	o, before := &operator{live: cluster.admin}, time.Now()
	scan := func(earliest time.Time) *podScan {
		s, err := o.scanPods(t.Context(), earliest)
		ok(t, err)
		return s
	}
	earlier := scan(before)
	if scan(before) != earlier || scan(earlier.began.Add(time.Nanosecond)) == earlier {
		t.Error("a scan must serve the deletions that were due when it began, and no others")
	}
}
