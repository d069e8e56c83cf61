package doctor

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/cli/status"
	"github.com/paceline-io/paceline/internal/csi/attributes"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/kube/kubectl"
)

const (
	componentLabel = "app.kubernetes.io/component"
	legacyMounter  = "mounter"
	currentMounter = "mounter-" + kube.MounterName
	nodesAtOnce    = 16
	hostPatience   = 30 * time.Second
)

// survey is what a cluster says of Paceline.
type survey struct {
	cluster      *kubectl.Cluster
	storageNodes v1alpha1.StorageNodeList
	csiNodes     storagev1.CSINodeList
	pods         corev1.PodList
}

// Cluster checks the installation and the named nodes, or else each node that has a part of Paceline. The checks of a
// Host run in the node's mounter.
func Cluster(ctx context.Context, cluster *kubectl.Cluster, nodes []string) ([]Check, error) {
	s := &survey{cluster: cluster}
	if err := cluster.List(ctx, &s.storageNodes); meta.IsNoMatchError(err) {
		return []Check{{
			Name: "installation", Result: Failed, Found: "The cluster lacks Paceline's resources",
			Mend: "Install Paceline. To check a node before that, run `paceline doctor --host` on it",
		}}, nil
	} else if err := cmp.Or(err, cluster.List(ctx, &s.csiNodes), cluster.List(ctx, &s.pods, client.MatchingLabels{"app.kubernetes.io/name": "paceline"})); err != nil {
		return nil, err
	}
	checks := []Check{s.pod("operator", "")}
	if nodes = slices.Clone(nodes); len(nodes) == 0 {
		for _, pod := range s.pods.Items {
			if pod.Labels[componentLabel] != "operator" && pod.Spec.NodeName != "" {
				nodes = append(nodes, pod.Spec.NodeName)
			}
		}
		for _, n := range s.storageNodes.Items {
			nodes = append(nodes, n.Name)
		}
	}
	slices.Sort(nodes)
	if nodes = slices.Compact(nodes); len(nodes) == 0 {
		checks = append(checks, s.pod("agent", ""))
	}

	repositories, err := s.repositories(ctx, nodes)
	if err != nil {
		return nil, err
	}
	checks = append(checks, repositories...)

	byNode := make([][]Check, len(nodes))
	var all errgroup.Group
	all.SetLimit(nodesAtOnce)
	for i, node := range nodes {
		all.Go(func() error {
			byNode[i] = append([]Check{s.pod("agent", node), s.mounter(node), s.driver(node), s.store(ctx, node), s.shutdown(ctx, node)}, s.host(ctx, node)...)
			for c := range byNode[i] {
				byNode[i][c].Node = node
			}
			return ctx.Err()
		})
	}
	err = all.Wait()
	return append(checks, slices.Concat(byNode...)...), err
}

// find returns a component's pod on a node, or on any if that is empty. One that is Ready comes first.
func (s *survey) find(component, node string) (found *corev1.Pod, ready bool) {
	for i, pod := range s.pods.Items {
		if pod.Labels[componentLabel] == component && (node == "" || pod.Spec.NodeName == node) && !ready {
			found, ready = &s.pods.Items[i], kube.PodReady(&s.pods.Items[i])
		}
	}
	return found, ready
}

func (s *survey) pod(component, node string) Check {
	switch pod, ready := s.find(component, node); {
	case pod == nil:
		return Check{
			Name: component, Result: Failed, Found: "There is no pod",
			Mend: "Check the node's name, its label paceline.io/exclude, the pods' node selector and tolerations, and that the namespace has the label pod-security.kubernetes.io/enforce=privileged",
		}
	case ready:
		return pass(component, "%s is Ready", pod.Name)
	default:
		found := pod.Name + " is not Ready"
		for _, c := range pod.Status.ContainerStatuses {
			if w := c.State.Waiting; w != nil {
				found += ": " + w.Reason
			}
			if last := c.LastTerminationState.Terminated; last != nil && last.Message != "" {
				lines := strings.Split(strings.TrimSpace(last.Message), "\n")
				found += ": " + lines[len(lines)-1]
			}
		}
		return Check{
			Name: component, Result: Failed, Found: found,
			Mend: fmt.Sprintf("See `kubectl describe pod -n %s %s`. If a host path is missing, set the chart's kubeletDir", pod.Namespace, pod.Name),
		}
	}
}

// mounterComponent returns the component that gets a node's new mounts, which its agent decides.
func (s *survey) mounterComponent(node string) string {
	agent, _ := s.find("agent", node)
	if agent != nil && agent.Labels[kube.MounterLabel] == "" {
		return legacyMounter
	}
	return currentMounter
}

func (s *survey) mounter(node string) Check {
	component := s.mounterComponent(node)
	c := s.pod(component, node)
	c.Name = "mounter"
	legacy, _ := s.find(legacyMounter, node)
	if legacy != nil && component != legacyMounter {
		c.Found += ". The legacy mounter " + legacy.Name + " stays until the volumes that it has mounted are gone"
	}
	return c
}

func (s *survey) driver(node string) Check {
	const name = "CSI driver"
	for _, n := range s.csiNodes.Items {
		if n.Name == node && slices.ContainsFunc(n.Spec.Drivers, func(d storagev1.CSINodeDriver) bool { return d.Name == attributes.Driver }) {
			return pass(name, "The kubelet has registered it")
		}
	}
	return Check{Name: name, Result: Failed, Found: "The kubelet has not registered it", Mend: "Once the agent is Ready, check that the chart's kubeletDir is the kubelet's --root-dir"}
}

func (s *survey) store(ctx context.Context, node string) Check {
	const name = "store"
	at := slices.IndexFunc(s.storageNodes.Items, func(n v1alpha1.StorageNode) bool { return n.Name == node })
	if at < 0 {
		if taint := s.barringTaint(ctx, node); taint != nil {
			return pass(name, "The node joins no repository while it has the taint %s, unless the chart's node.tolerations lists that", taint.ToString())
		}
		return Check{Name: name, Result: Failed, Found: "There is no StorageNode", Mend: "See the agent's log: it creates one once it reaches the API server"}
	}
	n := &s.storageNodes.Items[at]
	if taint := n.Status.BarringTaint; taint != "" {
		return Check{
			Name: name, Result: Warning, Found: "The node was lost, and does not join again while it has the taint " + taint,
			Mend: "Remove the taint or tolerate it in the chart's node.tolerations. If the node is not to return, delete its StorageNode",
		}
	}
	troubles := status.Troubles(n)
	c := Check{Name: name, Result: Warning, Found: strings.Join(troubles, "; "), Mend: "See `kubectl describe storagenode " + node + "`"}
	if !meta.IsStatusConditionTrue(n.Status.Conditions, v1alpha1.ConditionReady) {
		c.Result, c.Found = Failed, cmp.Or(c.Found, "The operator has not taken the node up")
	} else if len(troubles) == 0 {
		return pass(name, "It serves repository %s", n.Status.Repository)
	}
	return c
}

// barringTaint returns the taint for which a node's agent creates no StorageNode, if one can be found.
func (s *survey) barringTaint(ctx context.Context, name string) *corev1.Taint {
	var node corev1.Node
	agent, ready := s.find("agent", name)
	if !ready || s.cluster.Get(ctx, client.ObjectKey{Name: name}, &node) != nil {
		return nil
	}
	return kube.BarringTaint(&node, agent)
}

func (s *survey) host(ctx context.Context, node string) []Check {
	unchecked := Check{Name: "machine", Result: Warning, Found: "It cannot be checked without its mounter", Mend: "Run `paceline doctor --host` on the node"}
	mounter, ready := s.find(s.mounterComponent(node), node)
	if !ready {
		return []Check{unchecked}
	}
	command := []string{"paceline", "doctor", "--host", "--data-dir=", "--output=json"} // the mounter does not see the data folder
	for _, arg := range mounter.Spec.Containers[0].Args {
		if strings.HasPrefix(arg, "--kubelet-dir=") {
			command = append(command, arg)
		}
	}
	ctx, cancel := context.WithTimeout(ctx, hostPatience)
	defer cancel()
	var output bytes.Buffer
	err := s.cluster.Exec(ctx, mounter, &output, command...) // which fails too when a check does
	var findings Findings
	if unreadable := json.Unmarshal(output.Bytes(), &findings); unreadable != nil {
		unchecked.Found = "It cannot be checked: " + cmp.Or(err, unreadable).Error()
		return []Check{unchecked}
	}
	agent, _ := s.find("agent", node)
	checkAgentType(findings.Checks, agent)
	return findings.Checks
}
