package kubesync

import (
	"context"
	"errors"
	"io/fs"
	"sync"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/tools/cache"

	"github.com/paceline-io/paceline/internal/kube"
)

// endBoots stops the boot clocks of a pod's volumes when the pod turns Ready, or is first seen so.
func (l *Link) endBoots(ctx context.Context) {
	ready := make(chan types.UID)
	pods := cache.NewListWatchFromClient(l.api.core, "pods", metav1.NamespaceAll, fields.OneTermEqualSelector("spec.nodeName", l.config.Node))
	startInformerCache(ctx, pods, keepReady, func(pod *corev1.Pod) {
		if pod != nil && len(pod.Status.Conditions) > 0 {
			select {
			case ready <- pod.UID:
			case <-ctx.Done():
			}
		}
	})

	var calls sync.WaitGroup
	defer calls.Wait()
	for {
		select {
		case uid := <-ready:
			for _, volume := range l.config.Engine.Report().Volumes {
				if volume.Spec.Instance == string(uid) && volume.Boot == nil && volume.Error == "" {
					// The call goes on to hand the boot's record to peers, and no other clock may run on meanwhile.
					calls.Go(func() { l.endBoot(volume.Spec.ID) })
				}
			}
		case <-ctx.Done():
			return
		}
	}
}

// keepReady leaves a pod with one condition if it is Ready, and none otherwise.
func keepReady(kept, whole *corev1.Pod) {
	if kube.PodReady(whole) {
		kept.Status.Conditions = []corev1.PodCondition{{Type: corev1.PodReady, Status: corev1.ConditionTrue}}
	}
}

func (l *Link) endBoot(volume string) {
	if err := l.config.Engine.VolumeReady(volume); err != nil && !errors.Is(err, fs.ErrNotExist) {
		l.log.Warn("Could not record a boot", "volume", volume, "error", err)
	}
}
