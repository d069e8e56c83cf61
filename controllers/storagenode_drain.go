package controllers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/csi/csiplugin"
	"github.com/paceline-io/paceline/internal/kube"
)

const (
	// maxMoves bounds the volumes that leave one node at a time, and maxTargets the nodes that one attempt asks.
	maxMoves   = 4
	maxTargets = 3
	// movePoll is how often a node with volumes to move is looked in on.
	movePoll = 3 * time.Second
)

// moveClaims moves the movable claims that no pod uses off a node that is drained or leaving. One that a pod uses goes
// where that pod goes, which the agents see to.
func (p *nodeReconciliation) moveClaims(ctx context.Context) error {
	if p.repository == nil || !p.object.Spec.Drain && !p.leaving || !working(p.object) {
		return nil
	}
	var idle []string
	running := 0
	for _, volume := range p.object.Status.Volumes {
		if p.calls.running(moveKey(volume.ID)) {
			running++
		} else if csiplugin.IsMovable(volume.ID) && volume.Home == "" && !volume.Published && volume.Error == "" {
			idle = append(idle, volume.ID)
		}
	}
	if running+len(idle) == 0 {
		return nil
	}
	p.wakeIn(movePoll)
	var members v1alpha1.StorageNodeList
	if err := p.client.List(ctx, &members, client.MatchingFields{byRepository: p.repository.Name}, shared); err != nil {
		return err
	}
	o, from := p.operator, p.object.DeepCopy()
	for _, id := range idle {
		if running >= maxMoves {
			break
		}
		if slices.ContainsFunc(members.Items, func(n v1alpha1.StorageNode) bool { return entryOf(&n, id) != nil && entryOf(&n, id).Published }) {
			continue
		}
		targets := moveTargets(members.Items, from.Name, id)
		_ = o.calls.start(moveKey(id), retryDelay, func(ctx context.Context) error { return o.move(ctx, id, from, targets) }) // which makes its own events
		if o.calls.running(moveKey(id)) {
			running++
		}
	}
	return nil
}

func moveKey(volume string) string { return "move/" + volume }

// moveTargets returns the nodes to ask, in an order that spreads volumes over them and is the same at each attempt.
func moveTargets(members []v1alpha1.StorageNode, from, volume string) []v1alpha1.StorageNode {
	targets := slices.DeleteFunc(slices.Clone(members), func(n v1alpha1.StorageNode) bool {
		return n.Name == from || n.Spec.Drain || !working(&n) || !holds(&n, v1alpha1.ConditionReady)
	})
	slices.SortFunc(targets, func(a, b v1alpha1.StorageNode) int {
		return cmp.Or(storingFirst(&a, &b), strings.Compare(hash(volume, a.Name), hash(volume, b.Name)))
	})
	return targets[:min(len(targets), maxTargets)]
}

// move asks one target after another, since one may be full or have an agent of the first release.
func (o *operator) move(ctx context.Context, volume string, from *v1alpha1.StorageNode, targets []v1alpha1.StorageNode) error {
	failure := errors.New("no other node of the repository is serving")
	for i := range targets {
		agent, err := o.agentOf(ctx, &targets[i])
		if err == nil {
			err = agent.MoveVolume(ctx, volume)
		}
		if err == nil {
			o.events.Eventf(from, nil, corev1.EventTypeNormal, "VolumeMoved", "Move-"+hash(volume), "Volume %s has moved to node %s", volume, agent.Node)
			return nil
		}
		failure = fmt.Errorf("node %s: %s", targets[i].Name, status.Convert(err).Message())
	}
	if ctx.Err() == nil {
		o.events.Eventf(from, nil, corev1.EventTypeWarning, "MoveFailed", "Move-"+hash(volume), "Volume %s stays for now: %s", volume, kube.Line(failure.Error(), maxMessage/2))
	}
	return failure
}
