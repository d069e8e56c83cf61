package controllers

import (
	"context"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
)

// defaultLostAfter repeats the schema's default.
const defaultLostAfter = 10 * time.Minute

// agentNode returns the node on which a pod is a ready agent, or "". The kubelet's probe and the node controller
// keep that true, so agents need no heartbeat of their own.
func (o *operator) agentNode(pod *corev1.Pod) string {
	if !kube.PodReady(pod) || pod.Namespace != o.Namespace || pod.Labels[kube.RoleLabel] != kube.RoleAgent {
		return ""
	}
	return pod.Spec.NodeName
}

// watchPresence notes since when a node's agent is away, and gives the node up once its repository's patience is over.
func (p *nodeReconciliation) watchPresence(ctx context.Context) error {
	status := &p.object.Status
	var pods corev1.PodList
	if err := p.client.List(ctx, &pods, client.MatchingFields{byAgentNode: p.object.Name}, shared); err != nil {
		return err
	}
	if len(pods.Items) > 0 && status.BarringTaint == "" {
		status.AwaySince, status.Lost = nil, false
		return nil
	}
	if status.AwaySince == nil {
		status.AwaySince = new(metav1.Now())
	}
	if status.BarringTaint != "" {
		status.Lost = true // an operator of an earlier version may have taken that back
	}
	if status.Lost || p.repository == nil {
		return nil
	}
	if p.node == nil && inBucket(p.repository) && !holdsClaim(p.object) { // it will not return, and has nothing worth waiting for
		status.Lost = true
		return nil
	}
	if !p.reached(status.AwaySince.Add(p.patience())) {
		return nil
	}
	if isCompute(p.object) {
		status.Lost = true
		return nil
	}

	// When most storing nodes are away together, the cause is seldom their disks, and the rest could not take their data.
	var members v1alpha1.StorageNodeList
	if err := p.client.List(ctx, &members, client.MatchingFields{byRepository: p.repository.Name}, shared); err != nil {
		return err
	}
	present, away := 0, 1
	for i := range members.Items {
		switch other := &members.Items[i]; {
		case other.Name == p.object.Name || other.Status.Lost || isCompute(other):
		case other.Status.AwaySince == nil:
			present++
		default:
			away++
		}
	}
	if status.Lost, p.outage = away <= present, away > present; p.outage {
		p.wakeIn(retryDelay)
	}
	return nil
}

// patience is how long a member may be away before it is lost.
func (p *nodeReconciliation) patience() time.Duration {
	patience := defaultLostAfter
	if d := p.repository.Spec.Rebalance.LostAfter; d != nil {
		patience = d.Duration
	}
	if isCompute(p.object) && !holdsClaim(p.object) {
		return min(patience, computeLostAfter)
	}
	return patience
}

// absence is the outcome on a member whose agent is away.
func (p *nodeReconciliation) absence() *outcome {
	switch {
	case p.object.Status.BarringTaint != "":
		return faulty.because("Lost", "The node was lost, and does not join again while it has the taint %s", kube.Line(p.object.Status.BarringTaint, maxMessage/2))
	case isCompute(p.object) && p.object.Status.Lost:
		return waiting.because("Lost", "The agent has been away for too long. The node has no copies, and joins again if it returns")
	case isCompute(p.object):
		return waiting.because("Away", "The agent's pod is not Ready. The node has no copies, so nothing moves")
	case p.object.Status.Lost:
		return faulty.because("Lost", "The agent has been away for too long, so the other nodes rebuild its copies. It joins again if it returns")
	case p.outage:
		return faulty.because("Outage", "The agent is away, and so are most others, so nothing is rebuilt. Delete the StorageNodes that will not return")
	default:
		return waiting.because("Away", "The agent's pod is not Ready. Nothing moves unless that lasts for %s", p.patience())
	}
}

// describeRemoval says whether anything would be lost with a node that is on its way out.
func (p *nodeReconciliation) describeRemoval(context.Context) error {
	status := &p.object.Status
	set := func(safe bool, v *outcome) {
		if safe && !holds(p.before, v1alpha1.ConditionSafeToRemove) {
			p.announce(v)
		}
		p.set(v1alpha1.ConditionSafeToRemove, safe, v)
	}
	switch {
	case p.repository == nil || !p.object.Spec.Drain && !p.leaving && !status.Lost:
		p.unset(v1alpha1.ConditionSafeToRemove)
	case p.neededBy(p.repository, p.placement):
		set(false, waiting.because("HoldsCopies", "The node may have copies that the others lack"))
	case kube.HomeVolumes(status.Volumes) > 0:
		set(false, waiting.because("HoldsVolumes", "What %s wrote is on this node alone", count(kube.HomeVolumes(status.Volumes), "volume")))
	case p.needsPeers():
		set(false, waiting.because("HoldsVolumes", "A movable claim is used on this node or is on its way here, and this may be its home by now"))
	default:
		set(true, fine.because("SafeToRemove", "The pool needs nothing that is on the node"))
	}
	return nil
}

// neededBy reports whether the node may have copies that the repository's other nodes lack. An agent drops a copy only
// once its owners hold it, so an empty store is the proof. A lost agent cannot say, and the other nodes must.
func (p *nodeReconciliation) neededBy(repository *v1alpha1.ImageRepository, placement *knownPlacement) bool {
	status := &p.object.Status
	switch {
	case placement.placed[p.object.Name] > 0:
		return true
	case inOtherPool(p.object, repository), isCompute(p.object) && bytesOf(status.Used) == 0:
		return false
	case status.Lost:
		return placement.epoch == 0 || settledEpoch(repository) != placement.epoch
	default:
		return status.Used == nil || bytesOf(status.Used) > 0 || status.Epoch > 0 && status.Epoch < placement.epoch
	}
}

// settledEpoch returns a repository's epoch if every node has reached it, and 0 otherwise.
func settledEpoch(repository *v1alpha1.ImageRepository) int64 {
	if !holds(repository, v1alpha1.ConditionEpochReached) {
		return 0
	}
	return repository.Status.Epoch
}
