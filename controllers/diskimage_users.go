package controllers

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/utils/ptr"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/csi/attributes"
	"github.com/paceline-io/paceline/internal/csi/csiplugin"
	"github.com/paceline-io/paceline/internal/kube"
)

// A volume may exist before its node reports it. It comes to be in one of three ways:
//
//   - The kubelet publishes an inline volume, for a pod that is bound to the node.
//   - The operator has a claim's volume made. The claim is then unbound, and later has a PersistentVolume.
//   - A movable claim's volume is attached or moved to the node, which is allowed while its image is being deleted.
//
// An agent rules out the first two by listing the image in status.withdrawnImages, in the write that lists its volumes.
// For a node that has not done so, the API server must show that there is no such pod or claim. Nothing rules out the third
// while the PersistentVolume exists.

const (
	// withdrawalPatience is how long after an image's deletion the agents' word is waited for.
	withdrawalPatience = 5 * time.Second
	// maxPodLists bounds the nodes whose pods are listed one by one. For more, one scan of all pods picks out those that matter.
	maxPodLists = 8
	// scanLife is for how long a scan serves other deletions too, and scanPage the pods that it holds at a time.
	scanLife = time.Minute
	scanPage = 500
)

// awaitUnreported keeps an image while a node may have a volume of it that it has yet to report.
func (p *imageReconciliation) awaitUnreported(ctx context.Context, nodes []v1alpha1.StorageNode) error {
	if p.object.Status.Digest == "" { // no agent ever had it on offer
		return nil
	}
	silent := map[string]*v1alpha1.StorageNode{}
	for i := range nodes {
		if node := &nodes[i]; worksFor(node, &p.repository) && !slices.Contains(node.Status.WithdrawnImages, p.object.UID) {
			silent[node.Name] = node
		}
	}
	if len(silent) == 0 {
		return p.awaitPersistentVolumes(ctx, nil)
	}
	due := p.object.DeletionTimestamp.Add(withdrawalPatience)
	if !p.reached(due) {
		return waiting.because("Withdrawing", "The agents are being told to make no more volumes of the image")
	}
	p.wakeIn(retryDelay) // pods and claims are not watched for this
	// Claims come before PersistentVolumes, since that is the way that a volume takes.
	if err := p.awaitUnboundClaims(ctx, silent); err != nil {
		return err
	}
	if err := p.awaitPersistentVolumes(ctx, silent); err != nil {
		return err
	}
	return p.awaitPods(ctx, silent, due)
}

func mayBeInUse(node, user string) *outcome {
	return waiting.because("InUse", "Node %s has not confirmed the deletion, and may have a volume of the image for %s", node, user)
}

func (p *imageReconciliation) awaitUnboundClaims(ctx context.Context, silent map[string]*v1alpha1.StorageNode) error {
	var classes storagev1.StorageClassList
	if err := p.client.List(ctx, &classes, shared); err != nil {
		return err
	}
	var users []*outcome
	for i := range classes.Items {
		class := &classes.Items[i]
		if class.Provisioner != attributes.Driver {
			continue
		}
		var claims corev1.PersistentVolumeClaimList
		if err := p.client.List(ctx, &claims, client.MatchingFields{byAwaited: "class/" + class.Name}, shared); err != nil {
			return err
		}
		for j := range claims.Items {
			claim := &claims.Items[j]
			node := claim.Annotations[selectedNode]
			if ptr.Deref(class.VolumeBindingMode, "") != storagev1.VolumeBindingWaitForFirstConsumer { // then any node may get it
				node = slices.Min(slices.Collect(maps.Keys(silent)))
			}
			if silent[node] != nil && mayStartFrom(claim, class, p.object) {
				users = append(users, mayBeInUse(node, "claim "+client.ObjectKeyFromObject(claim).String()))
			}
		}
	}
	return first(users)
}

// mayStartFrom reports whether a claim's volume may be of an image. Which snapshot a claim names is not looked up.
func mayStartFrom(claim *corev1.PersistentVolumeClaim, class *storagev1.StorageClass, diskImage *v1alpha1.DiskImage) bool {
	parameters, _, _ := attributes.ForClass(class.Parameters) // a class that is refused gives no volume
	switch source := claim.Spec.DataSourceRef; {
	case populated(claim):
		parameters = attributes.ForDataSource(parameters, claim.Annotations, ptr.Deref(source.Namespace, ""), source.Name)
	case source != nil:
		return kube.VolumeHandle(diskImage) != ""
	}
	return imageNamedBy(parameters, claim.Namespace) == client.ObjectKeyFromObject(diskImage)
}

// imageNamedBy returns the image that the attributes of a volume name, in the namespace of its pod or claim by default.
func imageNamedBy(given map[string]string, namespace string) client.ObjectKey {
	volume, err := attributes.Parse(given)
	if err != nil {
		return client.ObjectKey{}
	}
	return client.ObjectKey{Namespace: cmp.Or(volume.ImageNamespace, namespace), Name: volume.Image}
}

// imageOfVolume returns the namespace and name of a PersistentVolume's image, if it is one of Paceline's and has an image.
func imageOfVolume(pv *corev1.PersistentVolume) client.ObjectKey {
	if pv.Spec.CSI == nil || pv.Spec.CSI.Driver != attributes.Driver {
		return client.ObjectKey{}
	}
	return imageNamedBy(pv.Spec.CSI.VolumeAttributes, "")
}

func (p *imageReconciliation) awaitPersistentVolumes(ctx context.Context, silent map[string]*v1alpha1.StorageNode) error {
	var volumes corev1.PersistentVolumeList
	if err := p.client.List(ctx, &volumes, client.MatchingFields{byImage: client.ObjectKeyFromObject(p.object).String()}, shared); err != nil {
		return err
	}
	var users []*outcome
	for i := range volumes.Items {
		pv := &volumes.Items[i]
		if csiplugin.IsMovable(pv.Spec.CSI.VolumeHandle) {
			users = append(users, waiting.because("InUse", "The image gets no new volumes, and is deleted once PersistentVolume %s is, which may be on any node", pv.Name))
			continue
		}
		store, _ := csiplugin.StoreOf(pv.Spec.CSI.VolumeHandle)
		for name, node := range silent {
			if cmp.Or(node.Status.StoreID, store) == store {
				users = append(users, mayBeInUse(name, "PersistentVolume "+pv.Name))
			}
		}
	}
	return first(users)
}

// first returns the same one of some outcomes whatever their order, or nil.
func first(outcomes []*outcome) error {
	if len(outcomes) == 0 {
		return nil
	}
	return slices.MinFunc(outcomes, func(a, b *outcome) int { return cmp.Compare(a.message, b.message) })
}

func (p *imageReconciliation) awaitPods(ctx context.Context, silent map[string]*v1alpha1.StorageNode, due time.Time) error {
	key := client.ObjectKeyFromObject(p.object)
	nodes := slices.DeleteFunc(slices.Sorted(maps.Keys(silent)), func(name string) bool { return removed(silent[name]) })
	if len(nodes) > maxPodLists {
		scan, err := p.scanPods(ctx, due)
		if err != nil {
			return err
		}
		nodes = slices.DeleteFunc(nodes, func(name string) bool { return !scan.uses[imageUse{key, name}] })
	}
	for _, node := range nodes {
		var pods corev1.PodList
		if err := p.live.List(ctx, &pods, client.MatchingFields{"spec.nodeName": node}); err != nil {
			return err
		}
		for i := range pods.Items {
			if slices.Contains(inlineImages(&pods.Items[i]), key) {
				return mayBeInUse(node, "pod "+client.ObjectKeyFromObject(&pods.Items[i]).String())
			}
		}
	}
	return nil
}

// inlineImages returns the images of a pod's inline volumes, unless it has ended.
func inlineImages(pod *corev1.Pod) (images []client.ObjectKey) {
	if pod.Status.Phase == corev1.PodSucceeded || pod.Status.Phase == corev1.PodFailed {
		return nil
	}
	for _, volume := range pod.Spec.Volumes {
		if volume.CSI != nil && volume.CSI.Driver == attributes.Driver {
			images = append(images, imageNamedBy(volume.CSI.VolumeAttributes, pod.Namespace))
		}
	}
	return images
}

// podScan says which nodes had pods with inline volumes of which images. It is read-only.
type podScan struct {
	began time.Time
	uses  map[imageUse]bool
}

type imageUse struct {
	image client.ObjectKey
	node  string
}

// scanPods returns a recent scan that began no earlier than the given time.
func (o *operator) scanPods(ctx context.Context, earliest time.Time) (*podScan, error) {
	if last := o.lastScan.Load(); last != nil && !last.began.Before(earliest) && time.Since(last.began) < scanLife {
		return last, nil
	}
	scan := &podScan{began: time.Now(), uses: map[imageUse]bool{}}
	bound := client.MatchingFieldsSelector{Selector: fields.OneTermNotEqualSelector("spec.nodeName", "")}
	for next, more := "", true; more; more = next != "" {
		var pods corev1.PodList
		if err := o.live.List(ctx, &pods, bound, client.Limit(scanPage), client.Continue(next)); err != nil {
			return nil, err
		}
		for i := range pods.Items {
			for _, key := range inlineImages(&pods.Items[i]) {
				scan.uses[imageUse{key, pods.Items[i].Spec.NodeName}] = true
			}
		}
		next = pods.Continue
	}
	o.lastScan.Store(scan)
	return scan, nil
}
