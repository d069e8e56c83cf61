package controllers

import (
	"cmp"
	"context"
	"slices"
	"strings"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/csi/attributes"
	"github.com/paceline-io/paceline/internal/csi/csiplugin"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/rpc/control"
	"github.com/paceline-io/paceline/pkg/disk"
)

// The volume of a claim is made by its node's agent when the operator asks, which copies nothing. The agent alone
// records it, and its ID says on which store. Both the CSI controller service and the populator come here, so errors are
// gRPC statuses with the meanings that CSI gives them.

// claimOrder is what a claim asks for.
type claimOrder struct {
	// name is the PersistentVolume's.
	name       string
	claim      client.ObjectKey
	attributes map[string]string
	// The volume has at least required bytes, and at most limit. Either may be 0.
	required, limit int64
}

// claimPlan is an order that can be met.
type claimPlan struct {
	claimOrder
	repository string
	volume     attributes.Volume // with the image's namespace and digest filled in
	size       int64
}

func (o *operator) planClaim(ctx context.Context, order claimOrder) (claimPlan, error) {
	volume, err := attributes.Parse(order.attributes)
	if err != nil {
		return claimPlan{}, status.Errorf(codes.InvalidArgument, "%v. A claim names its DiskImage by dataSourceRef, or by its StorageClass's parameters", err)
	}
	volume.ImageNamespace = cmp.Or(volume.ImageNamespace, order.claim.Namespace)
	key := client.ObjectKey{Namespace: volume.ImageNamespace, Name: volume.Image}
	var diskImage v1alpha1.DiskImage
	if _, err := find(ctx, o.client, key, &diskImage, shared); err != nil {
		return claimPlan{}, status.Error(codes.Unavailable, err.Error())
	}
	img, imported := kube.Image(&diskImage)
	size := cmp.Or((order.required+disk.SectorSize-1)/disk.SectorSize*disk.SectorSize, img.VirtualBytes)
	switch {
	case !img.UsableFrom(order.claim.Namespace): // one answer for both, so that nobody learns what another namespace holds
		err = status.Errorf(codes.NotFound, "DiskImage %s does not exist, or is not shared with namespace %s", key, order.claim.Namespace)
	case img.Deleting:
		err = status.Errorf(codes.FailedPrecondition, "DiskImage %s is being deleted", key)
	case !imported:
		err = status.Errorf(codes.Unavailable, "DiskImage %s has not been imported yet", key)
	case !volume.Digest.IsZero() && volume.Digest != img.Digest:
		err = status.Errorf(codes.FailedPrecondition, "DiskImage %s has digest %s, and the claim is pinned to %s", key, img.Digest, volume.Digest)
	case size < img.VirtualBytes:
		err = status.Errorf(codes.OutOfRange, "the claim asks for %s, and DiskImage %s needs %s", kube.Bytes(order.required), key, kube.Bytes(img.VirtualBytes))
	case size > cmp.Or(order.limit, maxVolume) || size > maxVolume:
		err = status.Errorf(codes.OutOfRange, "the volume would have %s, and may have %s", kube.Bytes(size), kube.Bytes(min(cmp.Or(order.limit, maxVolume), maxVolume)))
	}
	volume.Digest = img.Digest
	return claimPlan{order, diskImage.Spec.Repository, volume, size}, err
}

const maxVolume = 1 << 50

// provision makes the volume on the first of the topology's segments that is a node of the image's repository, or with
// none given on any such node. ResourceExhausted says that the pod should be placed elsewhere.
func (o *operator) provision(ctx context.Context, plan claimPlan, segments []string) (*spec.Volume, error) {
	node, err := o.chooseNode(ctx, plan, segments)
	if err != nil {
		return nil, err
	}
	agent, err := o.agentOf(ctx, node)
	if err != nil {
		return nil, err
	}
	made, err := agent.CreateVolume(ctx, pool.VolumeSpec{
		ID: csiplugin.ClaimID(node.Status.StoreID, plan.name), Image: plan.volume.Digest, ImageName: plan.volume.ImageNamespace + "/" + plan.volume.Image,
		Namespace: plan.claim.Namespace, Size: plan.size, Claim: plan.claim.String(), Rollout: plan.volume.Rollout, Prefetch: plan.volume.Prefetch,
	})
	if err != nil {
		return nil, status.Errorf(codes.Unavailable, "node %s: %s", node.Name, status.Convert(err).Message())
	}
	if made.Claim != plan.claim.String() || made.Size < plan.required || made.Size > cmp.Or(plan.limit, maxVolume) {
		return nil, status.Errorf(codes.AlreadyExists, "volume %s exists, for claim %q and with %s", made.ID, made.Claim, kube.Bytes(made.Size))
	}
	plan.volume.Digest = made.Image
	return &spec.Volume{
		VolumeId: made.ID, CapacityBytes: made.Size, VolumeContext: plan.volume.Map(),
		AccessibleTopology: []*spec.Topology{{Segments: map[string]string{csiplugin.TopologyKey: csiplugin.Segment(node.Name)}}},
	}, nil
}

func (o *operator) chooseNode(ctx context.Context, plan claimPlan, segments []string) (*v1alpha1.StorageNode, error) {
	var members v1alpha1.StorageNodeList
	if err := o.client.List(ctx, &members, client.MatchingFields{byRepository: plan.repository}, shared); err != nil {
		return nil, status.Error(codes.Unavailable, err.Error())
	}
	nodes := members.Items
	for _, segment := range segments {
		if at := slices.IndexFunc(nodes, func(n v1alpha1.StorageNode) bool { return csiplugin.Segment(n.Name) == segment }); at >= 0 {
			return &nodes[at], nil
		}
	}
	if len(segments) > 0 || len(nodes) == 0 {
		return nil, status.Errorf(codes.ResourceExhausted, "the pod's node is not in ImageRepository %s: give the pod the node selector %s=%[1]s", plan.repository, kube.RepositoryLabel)
	}
	return new(slices.MinFunc(nodes, func(a, b v1alpha1.StorageNode) int {
		return strings.Compare(hash(plan.name, a.Name), hash(plan.name, b.Name))
	})), nil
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

// nodeOfVolume returns the node that has a claim's volume, or NotFound if its store has gone.
func (o *operator) nodeOfVolume(ctx context.Context, id string) (*v1alpha1.StorageNode, error) {
	store, isClaim := csiplugin.StoreOf(id)
	if !isClaim {
		return nil, status.Errorf(codes.NotFound, "%q is not the ID of a claim's volume", id)
	}
	var nodes, silent v1alpha1.StorageNodeList
	err := cmp.Or(
		o.client.List(ctx, &silent, client.MatchingFields{byStore: ""}, shared),
		o.client.List(ctx, &nodes, client.MatchingFields{byStore: store}, shared))
	switch {
	case err != nil:
		return nil, status.Error(codes.Unavailable, err.Error())
	case len(nodes.Items) > 0:
		return &nodes.Items[0], nil
	case len(silent.Items) > 0:
		return nil, status.Errorf(codes.Unavailable, "volume %s may be on node %s, whose agent has not reported", id, silent.Items[0].Name)
	default:
		return nil, status.Errorf(codes.NotFound, "the disk that had volume %s has left the cluster, or was wiped", id)
	}
}

// deprovision deletes a claim's volume. One whose store has gone is deleted already.
func (o *operator) deprovision(ctx context.Context, id string) error {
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
