package doctor

import (
	"slices"

	corev1 "k8s.io/api/core/v1"

	"github.com/paceline-io/paceline/internal/base/selinux"
)

// selinuxOn is what a Host finds under SELinux.
var selinuxOn = pass("SELinux", "It is on, so the agent needs a type that may use host folders, such as spc_t")

func (h Host) selinux() Check {
	if selinux.Enabled(h.Root) {
		return selinuxOn
	}
	return pass(selinuxOn.Name, "It is off")
}

// checkAgentType completes a Host's finding that SELinux is on with the type of the node's agent, which may be nil.
func checkAgentType(host []Check, agent *corev1.Pod) {
	at := slices.Index(host, selinuxOn)
	if at < 0 || agent == nil {
		return
	}
	var options *corev1.SELinuxOptions
	if pod := agent.Spec.SecurityContext; pod != nil {
		options = pod.SELinuxOptions
	}
	if container := agent.Spec.Containers[0].SecurityContext; container != nil && container.SELinuxOptions != nil {
		options = container.SELinuxOptions
	}
	if options != nil && options.Type != "" {
		host[at].Found = "It is on, and the agent has the type " + options.Type
		return
	}
	host[at].Result, host[at].Found = Warning, "It is on, and the agent has no type that may use host folders"
	host[at].Mend = "Set securityContext.seLinuxOptions.type to spc_t in the agent's DaemonSet, as the chart does"
}
