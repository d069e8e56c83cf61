package kubesync

import (
	"context"
	"errors"
	"fmt"

	corev1 "k8s.io/api/core/v1"

	"github.com/paceline-io/paceline/internal/kube"
)

var errTainted = errors.New("the node has a taint that the chart's node.tolerations does not list")

// checkTaints fails with errTainted if the node may not have a StorageNode yet. For an agent that has worked for a pool,
// awaitReturn has decided. The agent does so, and not the operator, because during an upgrade it can meet an old operator.
func (l *Link) checkTaints(ctx context.Context, node *corev1.Node) error {
	if l.config.Pod == "" || len(node.Spec.Taints) == 0 || l.config.Engine.State().Layout.PoolID != "" {
		return nil
	}
	pod, err := l.ownPod(ctx)
	if err != nil {
		return err
	}
	if taint := kube.BarringTaint(node, pod); taint != nil {
		return fmt.Errorf("%w: %s", errTainted, taint.ToString())
	}
	return nil
}

func (l *Link) ownPod(ctx context.Context) (*corev1.Pod, error) {
	var pods corev1.PodList // an agent may list pods, and not get one
	err := l.api.core.Get().Namespace(l.config.Namespace).Resource("pods").Param("fieldSelector", "metadata.name="+l.config.Pod).Do(ctx).Into(&pods)
	if err != nil {
		return nil, fmt.Errorf("looking up the agent's pod: %w", err)
	}
	if len(pods.Items) == 0 {
		return nil, fmt.Errorf("the agent's pod %s/%s does not exist", l.config.Namespace, l.config.Pod)
	}
	return &pods.Items[0], nil
}
