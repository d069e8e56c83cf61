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
	"github.com/paceline-io/paceline/pkg/disk"
)

// The volume of a claim is made by its node's agent when the operator asks, which copies nothing. The agent alone
// records it, and its ID says on which store. Both the CSI controller service and the populator come here, so errors are
// gRPC statuses with the meanings that CSI gives them.

const (
	maxVolume = 1 << 50
	// defaultBlank is the size of a blank volume for which none is asked. CSI allows that, and Kubernetes does not.
	defaultBlank = 1 << 30
)

// claimOrder is what a claim asks for.
type claimOrder struct {
	// name is the PersistentVolume's.
	name   string
	claim  client.ObjectKey
	volume attributes.Volume
	// The volume has at least required bytes, and at most limit. Either may be 0.
	required, limit int64
	movable         bool
	// copied says that the image is the driver's own, of a snapshot or of a claim to clone. Kubernetes has checked that the
	// claim may have that source.
	copied bool
}

// claimPlan is an order that can be met. Its volume has the image's namespace and digest filled in.
type claimPlan struct {
	claimOrder
	repository string // empty for a blank volume, which any will do for
	size       int64
}

func (o *operator) planClaim(ctx context.Context, order claimOrder) (claimPlan, error) {
	plan := claimPlan{claimOrder: order}
	var err error
	if plan.size, err = volumeSize(order.required, order.limit); err != nil {
		return plan, err
	}
	if order.volume.Image == "" {
		plan.size, err = volumeSize(cmp.Or(plan.size, min(defaultBlank, cmp.Or(order.limit, defaultBlank))), order.limit)
		return plan, err
	}

	plan.volume.ImageNamespace = cmp.Or(order.volume.ImageNamespace, order.claim.Namespace)
	key := client.ObjectKey{Namespace: plan.volume.ImageNamespace, Name: order.volume.Image}
	var diskImage v1alpha1.DiskImage
	if _, err := find(ctx, o.client, key, &diskImage, shared); err != nil {
		return plan, status.Error(codes.Unavailable, err.Error())
	}
	img, imported := kube.Image(&diskImage)
	source := "DiskImage " + key.String()
	if order.copied {
		source = "its data source"
		if err := o.checkCopy(ctx, order, &diskImage); err != nil {
			return plan, err
		}
	}
	switch {
	case !order.copied && !img.UsableFrom(order.claim.Namespace): // one answer for both, so that nobody learns what another namespace holds
		return plan, status.Errorf(codes.NotFound, "DiskImage %s does not exist, or is not shared with namespace %s", key, order.claim.Namespace)
	case img.Deleting:
		return plan, status.Errorf(codes.FailedPrecondition, "DiskImage %s is being deleted", key)
	case !imported:
		return plan, status.Errorf(codes.Unavailable, "DiskImage %s has not been imported yet", key)
	case !kube.Durable(&diskImage):
		return plan, status.Errorf(codes.Unavailable, "DiskImage %s is not in the object store yet", key)
	case !order.volume.Digest.IsZero() && order.volume.Digest != img.Digest:
		return plan, status.Errorf(codes.FailedPrecondition, "DiskImage %s has digest %s, and the claim is pinned to %s", key, img.Digest, order.volume.Digest)
	case plan.size != 0 && plan.size < img.VirtualBytes:
		return plan, status.Errorf(codes.OutOfRange, "the claim asks for %s, and %s needs %s", kube.Bytes(order.required), source, kube.Bytes(img.VirtualBytes))
	}
	plan.volume.Digest, plan.repository = img.Digest, diskImage.Spec.Repository
	plan.size, err = volumeSize(cmp.Or(plan.size, img.VirtualBytes), order.limit)
	return plan, err
}

// volumeSize rounds a size up to whole sectors. A limit of 0 is none.
func volumeSize(required, limit int64) (int64, error) {
	if required < 0 || limit < 0 {
		return 0, status.Error(codes.InvalidArgument, "a volume's size cannot be negative")
	}
	size, most := required, min(cmp.Or(limit, maxVolume), maxVolume)
	if size <= most {
		size = (size + disk.SectorSize - 1) / disk.SectorSize * disk.SectorSize
	}
	if size > most {
		return 0, status.Errorf(codes.OutOfRange, "the volume would have %s, and may have %s", kube.Bytes(size), kube.Bytes(most))
	}
	return size, nil
}

// provision makes the volume on the first of the topology's segments that is a node of the image's repository, or with
// none given on any such node. ResourceExhausted says that the pod should be placed elsewhere.
func (o *operator) provision(ctx context.Context, plan claimPlan, segments []string) (*spec.Volume, error) {
	node, err := o.chooseNode(ctx, plan, segments)
	if err != nil {
		return nil, err
	}
	wanted := pool.VolumeSpec{
		ID: csiplugin.ClaimID(node.Status.StoreID, plan.name), Image: plan.volume.Digest, Movable: plan.movable,
		Namespace: plan.claim.Namespace, Size: plan.size, Claim: plan.claim.String(), Rollout: plan.volume.Rollout, Prefetch: plan.volume.Prefetch,
	}
	if plan.volume.Image != "" {
		wanted.ImageName = plan.volume.ImageNamespace + "/" + plan.volume.Image
	}
	reach := map[string]string{csiplugin.TopologyKey: csiplugin.Segment(node.Name)}
	if plan.movable {
		wanted.ID, reach = csiplugin.MovableClaimID(node.Status.StoreID, plan.name), map[string]string{kube.RepositoryLabel: node.Status.Repository}
	}
	made, err := o.createVolume(ctx, node, wanted)
	if err != nil {
		return nil, err
	}
	if made.Claim != wanted.Claim || made.ImageName != wanted.ImageName || made.Size < plan.required || made.Size > cmp.Or(plan.limit, maxVolume) {
		return nil, status.Errorf(codes.AlreadyExists, "volume %s exists, for claim %q, of image %q and with %s", made.ID, made.Claim, made.ImageName, kube.Bytes(made.Size))
	}
	plan.volume.Digest = made.Image
	return &spec.Volume{
		VolumeId: made.ID, CapacityBytes: made.Size, VolumeContext: plan.volume.ClaimMap(plan.movable), AccessibleTopology: []*spec.Topology{{Segments: reach}},
	}, nil
}

// createVolume returns the spec that the volume has, which is that of an earlier call if there was one.
func (o *operator) createVolume(ctx context.Context, node *v1alpha1.StorageNode, wanted pool.VolumeSpec) (pool.VolumeSpec, error) {
	if wanted.Movable {
		// A drain may have moved the volume of an earlier call, and it must not get a second home.
		w, err := o.locate(ctx, wanted.ID)
		if err != nil || len(w.listing) > 0 && entryOf(node, wanted.ID) == nil {
			return wanted, err
		}
	}
	agent, err := o.agentOf(ctx, node)
	if err != nil {
		return wanted, err
	}
	made, err := agent.CreateVolume(ctx, wanted)
	if err != nil {
		return made, status.Errorf(codes.Unavailable, "node %s: %s", node.Name, status.Convert(err).Message())
	}
	return made, nil
}

func (o *operator) chooseNode(ctx context.Context, plan claimPlan, segments []string) (*v1alpha1.StorageNode, error) {
	var all v1alpha1.StorageNodeList
	if err := o.client.List(ctx, &all, shared); err != nil {
		return nil, status.Error(codes.Unavailable, err.Error())
	}
	nodes := slices.DeleteFunc(all.Items, func(n v1alpha1.StorageNode) bool {
		return n.Status.Repository == "" || plan.repository != "" && n.Status.Repository != plan.repository
	})
	for _, segment := range segments {
		if at := slices.IndexFunc(nodes, func(n v1alpha1.StorageNode) bool { return csiplugin.Segment(n.Name) == segment }); at >= 0 {
			return &nodes[at], nil
		}
	}
	switch {
	case len(segments) == 0 && len(nodes) > 0:
		return new(slices.MinFunc(nodes, func(a, b v1alpha1.StorageNode) int {
			return cmp.Or(storingFirst(&a, &b), strings.Compare(hash(plan.name, a.Name), hash(plan.name, b.Name)))
		})), nil
	case plan.repository == "":
		return nil, status.Errorf(codes.ResourceExhausted, "the pod's node is in no ImageRepository: give the pod the node selector %s=NAME", kube.RepositoryLabel)
	}
	return nil, status.Errorf(codes.ResourceExhausted, "the pod's node is not in ImageRepository %s: give the pod the node selector %s=%[1]s", plan.repository, kube.RepositoryLabel)
}
