// Package volumes lists the volumes of a cluster, and deletes inline volumes that the kubelet has forgotten.
package volumes

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/csi/csiplugin"
	"github.com/paceline-io/paceline/internal/kube"
)

// Cluster reads objects, and runs commands in pods.
type Cluster interface {
	client.Reader
	Exec(ctx context.Context, pod *corev1.Pod, output io.Writer, command ...string) error
}

// Volume is one that a node reports.
type Volume struct {
	Name  string `json:"name"`
	Node  string `json:"node"`
	Image string `json:"image,omitempty"`
	// Pod is the namespace and name of the volume's pod, if that exists.
	Pod   string `json:"pod,omitempty"`
	Claim bool   `json:"claim,omitempty"`
	// Forgotten marks an inline volume whose pod is gone.
	Forgotten bool `json:"forgotten,omitempty"`
	// Home is the node that has what the volume wrote. A movable claim is also listed by the nodes that forward to it.
	Home string `json:"home"`
	// Moving describes a move that is under way or held up.
	Moving    string `json:"moving,omitempty"`
	SizeBytes int64  `json:"sizeBytes,omitempty"`
}

// List returns the volumes of every node.
func List(ctx context.Context, c Cluster) ([]Volume, error) {
	return find(ctx, c, func(v1alpha1.NodeVolume) bool { return true })
}

// find reads a node's pods after its volumes, so that a new pod's volume is not taken for a forgotten one.
func find(ctx context.Context, c Cluster, wanted func(v1alpha1.NodeVolume) bool) ([]Volume, error) {
	var nodes v1alpha1.StorageNodeList
	if err := c.List(ctx, &nodes); err != nil {
		return nil, err
	}
	found := []Volume{}
	for _, node := range nodes.Items {
		if !slices.ContainsFunc(node.Status.Volumes, wanted) {
			continue
		}
		pods, err := podsOn(ctx, c, node.Name)
		if err != nil {
			return nil, err
		}
		for _, reported := range node.Status.Volumes {
			if wanted(reported) {
				found = append(found, describe(reported, node.Name, pods))
			}
		}
	}
	return found, nil
}

func podsOn(ctx context.Context, c Cluster, node string, options ...client.ListOption) ([]corev1.Pod, error) {
	var pods corev1.PodList
	if err := c.List(ctx, &pods, append(options, client.MatchingFields{"spec.nodeName": node})...); err != nil {
		return nil, fmt.Errorf("listing the pods of node %s: %w", node, err)
	}
	return pods.Items, nil
}

func describe(reported v1alpha1.NodeVolume, node string, pods []corev1.Pod) Volume {
	v := Volume{Name: reported.ID, Node: node, Image: reported.Image, Home: cmp.Or(reported.Home, node), Moving: reported.Moving}
	if reported.Size != nil {
		v.SizeBytes = reported.Size.Value()
	}
	_, v.Claim = csiplugin.StoreOf(reported.ID)
	if at := slices.IndexFunc(pods, func(pod corev1.Pod) bool { return owns(&pod, reported) }); at >= 0 {
		v.Pod = pods[at].Namespace + "/" + pods[at].Name
	}
	v.Forgotten = !v.Claim && v.Pod == ""
	return v
}

// owns also works out the IDs that the kubelet gives a pod's inline volumes, because a damaged volume names no pod.
func owns(pod *corev1.Pod, volume v1alpha1.NodeVolume) bool {
	uid := string(pod.UID)
	if static := pod.Annotations[corev1.MirrorPodAnnotationKey]; static != "" {
		uid = static
	}
	return uid == string(volume.PodUID) || slices.ContainsFunc(pod.Spec.Volumes, func(v corev1.Volume) bool {
		return v.CSI != nil && volume.ID == fmt.Sprintf("csi-%x", sha256.Sum256([]byte(uid+v.Name)))
	})
}

// Delete deletes a forgotten volume, and refuses any other. It has `paceline volume unpublish` run in the node's agent.
func Delete(ctx context.Context, c Cluster, id string) error {
	found, err := find(ctx, c, func(v v1alpha1.NodeVolume) bool { return v.ID == id })
	if err != nil {
		return err
	}
	if len(found) == 0 {
		return fmt.Errorf("no node reports a volume %q", id)
	}
	v := found[0]
	switch {
	case v.Claim:
		return fmt.Errorf("volume %s is a claim's: delete the claim", id)
	case !v.Forgotten:
		return fmt.Errorf("volume %s belongs to pod %s, which still exists: delete the pod", id, v.Pod)
	}
	agents, err := podsOn(ctx, c, v.Node, client.MatchingLabels{kube.RoleLabel: kube.RoleAgent})
	if err != nil {
		return err
	}
	// Anyone can give a pod the label, but Pod Security keeps host folders from tenants.
	at := slices.IndexFunc(agents, func(pod corev1.Pod) bool {
		return kube.PodReady(&pod) && slices.ContainsFunc(pod.Spec.Volumes, func(v corev1.Volume) bool { return v.HostPath != nil })
	})
	if at < 0 {
		return fmt.Errorf("node %s, which has volume %s, has no agent that is Ready", v.Node, id)
	}
	command := []string{"paceline", "volume", "unpublish"}
	for _, arg := range agents[at].Spec.Containers[0].Args {
		if strings.HasPrefix(arg, "--kubelet-dir=") || strings.HasPrefix(arg, "--run-dir=") || strings.HasPrefix(arg, "--mounter-name=") {
			command = append(command, arg)
		}
	}
	if err := c.Exec(ctx, &agents[at], io.Discard, append(command, "--", id)...); err != nil {
		return fmt.Errorf("asking the agent of node %s: %w", v.Node, err)
	}
	return nil
}
