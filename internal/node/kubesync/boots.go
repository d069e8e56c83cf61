package kubesync

import (
	"context"
	"errors"
	"io/fs"
	"sync"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/watch"
	"k8s.io/client-go/tools/cache"

	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
)

// endBoots tells the engine of each event that bears on the end of a boot, also if it came before the link did.
func (l *Link) endBoots(ctx context.Context) {
	changedPods, connected := make(chan *corev1.Pod), make(chan *unstructured.Unstructured)
	onNode := cache.NewListWatchFromClient(l.api.core, "pods", metav1.NamespaceAll, fields.OneTermEqualSelector("spec.nodeName", l.config.Node))
	pods := startInformerCache(ctx, onNode, keepProgress, passing(ctx, changedPods, func(pod *corev1.Pod) bool { return eventOf(pod) != 0 }))
	// A launcher on the node shows that KubeVirt is installed. Until then its resources are not asked for.
	guests := sync.OnceValue(func() informerCache[unstructured.Unstructured] {
		return startInformerCache(ctx, l.guestsOnNode(), keepAgent, passing(ctx, connected, agentConnected))
	})

	var calls sync.WaitGroup
	defer calls.Wait()
	tell := func(pod *corev1.Pod) {
		event := eventOf(pod)
		if event == pool.GuestStarting && hasAgent(guests(), kube.GuestOf(pod)) {
			event = pool.GuestAgentConnected
		}
		for _, volume := range l.config.Engine.Report().Volumes {
			if event != 0 && volume.Spec.Instance == string(pod.UID) && volume.Boot == nil && volume.Error == "" {
				// The call lasts as long as the boot, and no other clock may run on meanwhile.
				calls.Go(func() { l.awaitBoot(ctx, volume.Spec, event) })
			}
		}
	}
	for {
		select {
		case pod := <-changedPods:
			tell(pod)
		case guest := <-connected:
			for pod := range pods.all() {
				if kube.GuestOf(pod) == guest.GetUID() {
					tell(pod)
				}
			}
		case <-ctx.Done():
			return
		}
	}
}

// passing returns a function that sends on the objects which are wanted.
func passing[T any](ctx context.Context, to chan<- *T, wanted func(*T) bool) func(*T) {
	return func(object *T) {
		if object != nil && wanted(object) {
			select {
			case to <- object:
			case <-ctx.Done():
			}
		}
	}
}

func (l *Link) awaitBoot(ctx context.Context, volume pool.VolumeSpec, event pool.InstanceEvent) {
	err := l.config.Engine.AwaitBoot(ctx, volume.ID, volume.Instance, event)
	if err != nil && !errors.Is(err, fs.ErrNotExist) && ctx.Err() == nil {
		l.log.Warn("Could not record a boot", "volume", volume.ID, "error", err)
	}
}

// eventOf says how far a pod has come, or returns 0. A launcher's readiness is passed over: without a probe it comes
// before QEMU starts, and with one KubeVirt delays it.
func eventOf(pod *corev1.Pod) pool.InstanceEvent {
	switch {
	case kube.GuestOf(pod) == "" && kube.PodReady(pod):
		return pool.PodReady
	case kube.GuestOf(pod) == "" || pod.Status.Phase != corev1.PodRunning:
		return 0
	case kube.Migrated(pod):
		return pool.GuestMigrated
	default:
		return pool.GuestStarting
	}
}

// keepProgress keeps what eventOf needs of a pod.
func keepProgress(kept, whole *corev1.Pod) {
	if kube.GuestOf(whole) != "" {
		kept.Status.Phase, kept.Labels = whole.Status.Phase, map[string]string{}
		for _, label := range []string{kube.ComponentLabel, kube.InstanceLabel, kube.MigrationLabel} {
			kept.Labels[label] = whole.Labels[label]
		}
	} else if kube.PodReady(whole) {
		kept.Status.Conditions = []corev1.PodCondition{{Type: corev1.PodReady, Status: corev1.ConditionTrue}}
	}
}

// guestsOnNode lists and watches the node's VirtualMachineInstances.
func (l *Link) guestsOnNode() cache.ListerWatcher {
	instances := l.api.kubeVirt.Resource(kube.KubeVirt.WithResource("virtualmachineinstances"))
	selector := labels.FormatLabels(map[string]string{kube.InstanceNodeLabel: l.config.Node})
	return &cache.ListWatch{
		ListWithContextFunc: func(ctx context.Context, options metav1.ListOptions) (runtime.Object, error) {
			options.LabelSelector = selector
			return instances.List(ctx, options)
		},
		WatchFuncWithContext: func(ctx context.Context, options metav1.ListOptions) (watch.Interface, error) {
			options.LabelSelector = selector
			return instances.Watch(ctx, options)
		},
	}
}

// keepAgent leaves a VirtualMachineInstance with one condition if its guest agent is connected, and none otherwise.
func keepAgent(kept, whole *unstructured.Unstructured) {
	if condition := agentCondition(whole); condition != nil {
		kept.Object["status"] = map[string]any{"conditions": []any{condition}}
	}
}

func agentCondition(guest *unstructured.Unstructured) map[string]any {
	conditions, _, _ := unstructured.NestedSlice(guest.Object, "status", "conditions")
	for _, item := range conditions {
		if c, _ := item.(map[string]any); c["type"] == "AgentConnected" && c["status"] == string(corev1.ConditionTrue) {
			return c
		}
	}
	return nil
}

func agentConnected(guest *unstructured.Unstructured) bool { return agentCondition(guest) != nil }

func hasAgent(guests informerCache[unstructured.Unstructured], uid types.UID) bool {
	for guest := range guests.all() {
		if guest.GetUID() == uid {
			return agentConnected(guest)
		}
	}
	return false
}
