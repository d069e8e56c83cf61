package controllers

import (
	"context"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/csi/attributes"
	"github.com/paceline-io/paceline/internal/rpc/control"
)

// commitPoll is how often a commit is looked in on. Its success shows in its node's status, and only a failure does not.
const commitPoll = 3 * time.Second

// +kubebuilder:rbac:groups="",resources=pods,verbs=get

// commits holds the calls that commit volumes, which outlast a reconcile. They end with the operator, and the next one
// calls again.
type commits struct {
	life context.Context

	mu       sync.Mutex
	running  map[types.UID]bool
	failures map[types.UID]error // until a reconcile has taken them
}

// start calls the agent unless a call for the image is under way. If the last one failed, it returns why instead.
func (c *commits) start(image types.UID, agent control.Agent, volume string) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.failures[image]; err != nil || c.running[image] {
		delete(c.failures, image)
		return err
	}
	c.running[image] = true
	go func() {
		err := agent.CommitVolume(c.life, volume, string(image))
		c.mu.Lock()
		defer c.mu.Unlock()
		if delete(c.running, image); err != nil {
			c.failures[image] = err
		}
	}()
	return nil
}

// commit stands in for the import of an image whose source is a volume. No Job is needed: the bytes are in the pool
// already, and are taken for a raw disk whatever a guest has made them look like.
func (p *imageReconciliation) commit(ctx context.Context) error {
	source := p.object.Spec.Source.Volume
	switch {
	case source == nil || !p.needsImport():
		return nil
	case p.damaged:
		return stalled.because("ChunksLost", "Every copy of some chunks is gone, and a volume cannot be committed again as it was")
	}
	p.wakeIn(retryDelay)
	locate := p.volumeOfClaim
	if source.PodName != "" {
		locate = p.volumeOfPod
	}
	node, volume, err := locate(ctx, source)
	if err != nil {
		return err
	}
	if node.Status.Repository != p.repository.Name {
		return stalled.because("WrongRepository", "The volume is on a node of ImageRepository %q, and can be committed only to that", node.Status.Repository)
	}
	agent, err := p.agentOf(ctx, node)
	if err == nil {
		err = p.commits.start(p.object.UID, agent, volume)
	}
	if err != nil {
		return faulty.because("CommitFailed", "%s (will try again)", status.Convert(err).Message())
	}
	p.wakeIn(commitPoll)
	if was := p.previous(v1alpha1.ConditionReady); was.Reason == "CommitFailed" { // or each would wake the other at once
		return faulty.because(was.Reason, "%s", was.Message)
	}
	return waiting.because("Importing", "Node %s is committing the volume", node.Name)
}

func (p *imageReconciliation) volumeOfClaim(ctx context.Context, source *v1alpha1.VolumeSource) (*v1alpha1.StorageNode, string, error) {
	var claim corev1.PersistentVolumeClaim
	var pv corev1.PersistentVolume
	_, err := find(ctx, p.live, client.ObjectKey{Namespace: p.object.Namespace, Name: source.ClaimName}, &claim)
	if err == nil && claim.Spec.VolumeName != "" {
		_, err = find(ctx, p.live, client.ObjectKey{Name: claim.Spec.VolumeName}, &pv)
	}
	if err != nil {
		return nil, "", err
	}
	// Anybody can write a volume's name into a claim. Only the volume says whose it is.
	if pv.Spec.ClaimRef == nil || pv.Spec.ClaimRef.UID != claim.UID || pv.Spec.CSI == nil || pv.Spec.CSI.Driver != attributes.Driver {
		return nil, "", faulty.because("VolumeNotFound", "Claim %s does not exist, or is not bound to a volume of Paceline's", source.ClaimName)
	}
	node, err := p.nodeOfVolume(ctx, pv.Spec.CSI.VolumeHandle)
	if status.Code(err) != codes.OK {
		return nil, "", faulty.because("VolumeNotFound", "Claim %s: %s", source.ClaimName, status.Convert(err).Message())
	}
	return node, pv.Spec.CSI.VolumeHandle, nil
}

func (p *imageReconciliation) volumeOfPod(ctx context.Context, source *v1alpha1.VolumeSource) (*v1alpha1.StorageNode, string, error) {
	var pod corev1.Pod
	node := &v1alpha1.StorageNode{}
	_, err := find(ctx, p.live, client.ObjectKey{Namespace: p.object.Namespace, Name: source.PodName}, &pod)
	if err == nil {
		_, err = find(ctx, p.client, client.ObjectKey{Name: pod.Spec.NodeName}, node)
	}
	volumes := slices.DeleteFunc(node.Status.Volumes, func(v v1alpha1.NodeVolume) bool { return v.PodUID != pod.UID })
	switch {
	case err != nil:
		return nil, "", err
	case len(volumes) == 0:
		return nil, "", faulty.because("VolumeNotFound", "Pod %s does not exist, or has no volume of Paceline's", source.PodName)
	case len(volumes) > 1:
		return nil, "", stalled.because("AmbiguousVolume", "Pod %s has %d volumes of Paceline's, and only a pod with one can be named", source.PodName, len(volumes))
	}
	return node, volumes[0].ID, nil
}
