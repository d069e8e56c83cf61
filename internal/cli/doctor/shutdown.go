package doctor

import (
	"context"
	"encoding/json"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// shutdown checks that the kubelet stops guests before the agent and the mounter when the machine shuts down.
func (s *survey) shutdown(ctx context.Context, node string) Check {
	const name = "shutdown"
	ctx, cancel := context.WithTimeout(ctx, hostPatience)
	defer cancel()
	var answer struct {
		Config struct {
			Total      metav1.Duration   `json:"shutdownGracePeriod"`
			Critical   metav1.Duration   `json:"shutdownGracePeriodCriticalPods"`
			ByPriority []json.RawMessage `json:"shutdownGracePeriodByPodPriority"`
		} `json:"kubeletconfig"`
	}
	text, err := s.cluster.KubeletConfig(ctx, node)
	if err == nil {
		err = json.Unmarshal(text, &answer)
	}
	switch config := answer.Config; {
	case err != nil:
		return Check{
			Name: name, Result: Warning, Found: "The kubelet's configuration cannot be read: " + err.Error(),
			Mend: "Run this with the right to get nodes/proxy, or look for shutdownGracePeriod on the node",
		}
	case len(config.ByPriority) > 1:
		return pass(name, "The kubelet stops pods in order of priority")
	case config.Critical.Duration > 0 && config.Total.Duration > config.Critical.Duration:
		return pass(name, "Guests get %s to stop, and then the agent and the mounter get %s", config.Total.Duration-config.Critical.Duration, config.Critical.Duration)
	default:
		return Check{
			Name: name, Result: Warning, Found: "The kubelet does not give guests, and then the agent and the mounter, time to stop, so a shutdown can lose unflushed writes",
			Mend: "Drain the node first, or give its kubelet shutdownGracePeriod: 90s and shutdownGracePeriodCriticalPods: 30s",
		}
	}
}
