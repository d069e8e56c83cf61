package kubectl

import (
	"context"

	corev1 "k8s.io/client-go/kubernetes/typed/core/v1"
)

// KubeletConfig returns the JSON in which a node's kubelet states its configuration.
func (c *Cluster) KubeletConfig(ctx context.Context, node string) ([]byte, error) {
	core, err := corev1.NewForConfig(c.config)
	if err != nil {
		return nil, err
	}
	result := core.RESTClient().Get().Resource("nodes").Name(node).SubResource("proxy").Suffix("configz").Do(ctx)
	text, _ := result.Raw() // Error has the server's own words
	return text, result.Error()
}
