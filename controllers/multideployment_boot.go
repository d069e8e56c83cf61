package controllers

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strconv"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
)

const maxBaselines = 8

// measure publishes the figures of the present pods once all have booted. Figures stand until another set of pods
// has booted, whatever becomes of the baselines meanwhile.
func (p *fleetReconciliation) measure(ctx context.Context) error {
	status, want := &p.object.Status, int(p.replicas())
	if want == 0 {
		return nil
	}
	pods, identity, err := p.currentPods(ctx)
	if err != nil {
		return err
	}
	if len(pods) == want {
		status.Rollout.FirstPods = cmp.Or(status.Rollout.FirstPods, identity)
	}

	if len(pods) != want || identity != status.Rollout.BootedPods {
		boots, err := p.boots(ctx, pods)
		if err != nil {
			return err
		}
		if len(pods) != want || len(boots) != want {
			p.set(v1alpha1.ConditionBooted, false, waiting.because("WaitingForBoots", "Agents have timed %d of %s", min(len(boots), want), count(want, replicaNoun(p.object))))
			return nil
		}
		original := identity == status.Rollout.FirstPods && p.beganWith == strconv.Itoa(want)
		if err := p.publish(ctx, boots, original); err != nil {
			return err
		}
		status.Rollout.BootedPods = identity
	}
	p.set(v1alpha1.ConditionBooted, true, fine.because("Timed", "The figures cover every %s", replicaNoun(p.object)))
	return nil
}

// currentPods returns the live pods of the rollout, and a hash of their UIDs. A VM counts once and by its instance's
// UID, so that its figures stand when it migrates to another pod.
func (p *fleetReconciliation) currentPods(ctx context.Context) ([]*corev1.Pod, string, error) {
	if p.object.Status.Rollout.ID == "" { // as while the first VM of a rollout waits for its name
		return nil, hash(), nil
	}
	var list corev1.PodList
	err := p.client.List(ctx, &list, client.InNamespace(p.object.Namespace), client.MatchingFields{byRollout: p.object.Status.Rollout.ID}, shared)
	pods := map[string]*corev1.Pod{}
	for i := range list.Items {
		pod := &list.Items[i]
		if uid := string(cmp.Or(kube.GuestOf(pod), pod.UID)); live(pod) && (pods[uid] == nil || !kube.Migrated(pod)) {
			pods[uid] = pod
		}
	}
	return slices.Collect(maps.Values(pods)), hash(slices.Sorted(maps.Keys(pods))...), err
}

func live(pod *corev1.Pod) bool {
	return pod.DeletionTimestamp == nil && pod.Status.Phase != corev1.PodFailed && pod.Status.Phase != corev1.PodSucceeded
}

// bootedVolumes returns a node's volumes that belong to a rollout and have been timed.
func bootedVolumes(node *v1alpha1.StorageNode) []v1alpha1.NodeVolume {
	return slices.DeleteFunc(slices.Clone(node.Status.Volumes), func(v v1alpha1.NodeVolume) bool { return v.Boot == nil || v.Rollout == "" })
}

// boots joins pods with the reports of the nodes that they run on.
func (p *fleetReconciliation) boots(ctx context.Context, pods []*corev1.Pod) ([]boot, error) {
	byNode := map[string]map[types.UID]*corev1.Pod{}
	for _, pod := range pods {
		if byNode[pod.Spec.NodeName] == nil {
			byNode[pod.Spec.NodeName] = map[types.UID]*corev1.Pod{}
		}
		byNode[pod.Spec.NodeName][pod.UID] = pod
	}
	var boots []boot
	for name, untimed := range byNode {
		var node v1alpha1.StorageNode
		if _, err := find(ctx, p.client, client.ObjectKey{Name: name}, &node, shared); err != nil {
			return nil, err
		}
		for _, volume := range bootedVolumes(&node) {
			if pod := untimed[volume.PodUID]; pod != nil && volume.Rollout == pod.Labels[kube.RolloutLabel] {
				boots = append(boots, boot{cmp.Or(pod.Status.StartTime, &pod.CreationTimestamp).Time, *volume.Boot})
				delete(untimed, pod.UID)
			}
		}
	}
	return boots, nil
}

// publish works out the figures. A baseline is saved before them, so a reconcile that is cut short saves it again.
func (p *fleetReconciliation) publish(ctx context.Context, boots []boot, original bool) error {
	template, err := templateHash(p.object)
	if err != nil {
		return err
	}
	if end := endOf(boots); end != v1alpha1.EndedByReady { // times with different ends do not compare
		template = hash(template, string(end))
	}
	status := &p.object.Status
	own := v1alpha1.Baseline{Digest: p.image.Status.Digest, Template: template, Replicas: p.replicas(), Rollout: status.Rollout.ID}
	alike := func(b v1alpha1.Baseline) bool {
		return b.Digest == own.Digest && b.Template == own.Template && b.Replicas == own.Replicas
	}

	r := rollout{boots: boots, original: original, prefetch: p.object.Spec.Prefetch.Mode != v1alpha1.PrefetchOff}
	var known v1alpha1.Baseline
	if at := slices.IndexFunc(p.image.Status.Baselines, alike); at >= 0 {
		known = p.image.Status.Baselines[at]
		r.baseline = known.BootTime.Duration
	}
	f := r.figures()
	if f.isBaseline && known.Rollout != own.Rollout {
		own.BootTime, own.RecordedAt = f.times.Slowest, metav1.Now()
		before := p.image.DeepCopy()
		baselines := slices.Insert(slices.DeleteFunc(p.image.Status.Baselines, alike), 0, own)
		p.image.Status.Baselines = baselines[:min(len(baselines), maxBaselines)]
		if err := p.patchStatus(ctx, before, &p.image); err != nil {
			return err
		}
	}

	status.Boot, status.Chunks, status.Speedup = &f.times, &f.chunks, f.speedup
	summary := count(len(boots), replicaNoun(p.object)) + " booted in " + f.times.Slowest.Duration.String()
	switch {
	case f.isBaseline:
		summary += ", which is now the baseline"
	case f.speedup != nil:
		summary += ", a speedup of " + f.speedup.Factor + " (" + string(f.speedup.Baseline) + ")"
	}
	p.announce(fine.because("Booted", "%s", summary))
	return nil
}
