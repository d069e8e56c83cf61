package controllers

import (
	"context"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/csi/csiplugin"
	"github.com/paceline-io/paceline/internal/rpc/control"
)

// The ID of a claim's volume names the store that it was made on, and most volumes stay there. Where a movable one is
// now, only the StorageNodes' status says. That lags by a second while an agent is present, and by any time while it is
// away. So a movable volume is called gone only if no member is away.

// deletionPatience is how long one call waits for the nodes to report that a movable volume has gone.
const deletionPatience = 10 * time.Second

// whereabouts is what the StorageNodes say of one volume. They are the cache's own, and must not be changed.
type whereabouts struct {
	id string
	// origin has the store that the volume was made on. It is nil if that has gone.
	origin *v1alpha1.StorageNode
	// listing has an entry for the volume. named are the nodes that those entries call its home.
	listing, named []*v1alpha1.StorageNode
	// silent have not reported a store. away are members whose status may be out of date.
	silent, away []*v1alpha1.StorageNode
}

func (o *operator) locate(ctx context.Context, id string) (whereabouts, error) {
	if _, isClaim := csiplugin.StoreOf(id); !isClaim {
		return whereabouts{}, status.Errorf(codes.NotFound, "%q is not the ID of a claim's volume", id)
	}
	var nodes v1alpha1.StorageNodeList
	if err := o.client.List(ctx, &nodes, shared); err != nil {
		return whereabouts{}, status.Error(codes.Unavailable, err.Error())
	}
	return survey(nodes.Items, id), nil
}

func survey(nodes []v1alpha1.StorageNode, id string) whereabouts {
	store, _ := csiplugin.StoreOf(id)
	w, homes := whereabouts{id: id}, map[string]bool{}
	for i := range nodes {
		node := &nodes[i]
		switch status := &node.Status; {
		case status.BarringTaint != "": // which an agent reports only if it has no volume
		case status.StoreID == "":
			w.silent = append(w.silent, node)
		case status.AwaySince != nil && status.Repository != "":
			w.away = append(w.away, node)
		}
		if node.Status.StoreID == store {
			w.origin = node
		}
		// The forwarder of a node that has left its repository cannot be reached, holds no data, and expires.
		if entry := entryOf(node, id); entry != nil && (entry.Home == "" || node.Status.Repository != "") {
			w.listing, homes[entry.Home] = append(w.listing, node), true
		}
	}
	for i := range nodes {
		if homes[nodes[i].Name] {
			w.named = append(w.named, &nodes[i])
		}
	}
	// A volume never leaves its repository.
	if known := append(slices.Clone(w.listing), w.origin)[0]; known != nil && known.Status.Repository != "" {
		w.away = slices.DeleteFunc(w.away, func(n *v1alpha1.StorageNode) bool { return n.Status.Repository != known.Status.Repository })
	}
	return w
}

// entryOf returns what a node says of a volume, or nil.
func entryOf(node *v1alpha1.StorageNode, id string) *v1alpha1.NodeVolume {
	if at := slices.IndexFunc(node.Status.Volumes, func(v v1alpha1.NodeVolume) bool { return v.ID == id }); at >= 0 {
		return &node.Status.Volumes[at]
	}
	return nil
}

// reportedHome returns a node that is present and lists the volume as its own, or nil. For a moment of a move there are two.
func (w whereabouts) reportedHome() *v1alpha1.StorageNode {
	for _, node := range w.listing {
		if node.Status.AwaySince == nil && entryOf(node, w.id).Home == "" {
			return node
		}
	}
	return nil
}

// home returns the node to ask for the volume, or NotFound if there is none. Its agent has the last word.
func (w whereabouts) home() (*v1alpha1.StorageNode, error) {
	movable := csiplugin.IsMovable(w.id)
	switch reported := w.reportedHome(); {
	case movable && reported != nil:
		return reported, nil
	case !movable && w.origin != nil:
		return w.origin, nil
	}
	if err := w.doubt(); err != nil {
		return nil, err
	}
	switch {
	case len(w.named) > 0:
		return w.named[0], nil
	case w.origin != nil && w.origin.Status.Repository != "":
		return w.origin, nil
	}
	return nil, status.Errorf(codes.NotFound, "the disk that had volume %s has left the cluster, or was wiped", w.id)
}

// doubt names a node that may have the volume without saying so, the likeliest first.
func (w whereabouts) doubt() error {
	if csiplugin.IsMovable(w.id) {
		for _, node := range slices.Concat(w.named, w.listing, w.away) {
			if node.Status.AwaySince != nil {
				return status.Errorf(codes.Unavailable, "volume %s may be on node %s, whose agent is away", w.id, node.Name)
			}
		}
	}
	if len(w.silent) > 0 {
		return status.Errorf(codes.Unavailable, "volume %s may be on node %s, whose agent has not reported", w.id, w.silent[0].Name)
	}
	return nil
}

// holders returns the nodes on which to delete a movable volume. Unless it is settled at a home that is present, it may
// be on any node, and all must be present.
func (w whereabouts) holders() ([]*v1alpha1.StorageNode, error) {
	holders := slices.Concat(w.listing, w.named)
	if w.origin != nil && w.origin.Status.AwaySince == nil && w.origin.Status.Repository != "" && len(holders) == 0 { // it may be too new to be listed
		holders = append(holders, w.origin)
	}
	home := w.reportedHome()
	if home == nil || entryOf(home, w.id).Moving != "" || slices.ContainsFunc(holders, func(n *v1alpha1.StorageNode) bool { return n.Status.AwaySince != nil }) {
		return holders, w.doubt()
	}
	return holders, nil
}

// nodeOfVolume returns the home of a claim's volume, or NotFound if that has gone.
func (o *operator) nodeOfVolume(ctx context.Context, id string) (*v1alpha1.StorageNode, error) {
	w, err := o.locate(ctx, id)
	if err != nil {
		return nil, err
	}
	return w.home()
}

// mayBeElsewhere reports whether another node lists a movable volume as its own. The given one may then be its former home,
// whose status is out of date.
func (o *operator) mayBeElsewhere(ctx context.Context, id string, node *v1alpha1.StorageNode) bool {
	if !csiplugin.IsMovable(id) {
		return false
	}
	w, err := o.locate(ctx, id)
	return err != nil || slices.ContainsFunc(w.listing, func(n *v1alpha1.StorageNode) bool { return n.Name != node.Name && entryOf(n, id).Home == "" })
}

// agentOf returns the way to a node's agent, which is of the pool that it last worked for.
func (o *operator) agentOf(ctx context.Context, node *v1alpha1.StorageNode) (control.Agent, error) {
	if node.Status.AwaySince != nil || node.Status.Address == "" || node.Status.Repository == "" {
		return control.Agent{}, status.Errorf(codes.Unavailable, "the agent of node %s is away, or in no repository", node.Name)
	}
	authority, err := o.authority(ctx, node.Status.Repository)
	if err != nil {
		return control.Agent{}, status.Error(codes.Unavailable, err.Error())
	}
	return control.Agent{Authority: authority, Node: node.Name, Address: node.Status.Address}, nil
}

// deprovision deletes a claim's volume. One whose store has gone is deleted already.
func (o *operator) deprovision(ctx context.Context, id string) error {
	if csiplugin.IsMovable(id) {
		return o.deleteEverywhere(ctx, id)
	}
	node, err := o.nodeOfVolume(ctx, id)
	if status.Code(err) == codes.NotFound {
		return nil
	} else if err != nil {
		return err
	}
	agent, err := o.agentOf(ctx, node)
	if err != nil {
		return err
	}
	return agent.DeleteVolume(ctx, id)
}

// deleteEverywhere returns once no node lists a movable volume. The wait gives a node that it was moving to the time to report.
func (o *operator) deleteEverywhere(ctx context.Context, id string) error {
	w, err := o.locate(ctx, id)
	if err != nil {
		return err
	}
	holders, err := w.holders()
	if err != nil {
		return err
	}
	done := map[string]bool{}
	for deadline := time.Now().Add(deletionPatience); len(holders) > 0; holders = w.listing {
		for _, node := range holders {
			if done[node.Name] {
				continue
			}
			agent, err := o.agentOf(ctx, node)
			if err != nil {
				return err
			}
			if err := agent.DeleteVolume(ctx, id); err != nil {
				return status.Errorf(codes.Unavailable, "node %s: %s", node.Name, status.Convert(err).Message())
			}
			done[node.Name] = true
		}
		if time.Now().After(deadline) || !wake.Sleep(ctx, batchDelay) {
			return status.Errorf(codes.Unavailable, "node %s still lists volume %s", holders[0].Name, id)
		}
		if w, err = o.locate(ctx, id); err != nil {
			return err
		}
	}
	return nil
}
