package controllers

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/internal/base/retry"
	"github.com/paceline-io/paceline/internal/base/unixsocket"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/csi/attributes"
	"github.com/paceline-io/paceline/internal/csi/csiplugin"
)

// With --extra-create-metadata the provisioner writes these over whatever a StorageClass says. Who may use an image
// rests on that.
const (
	keyClaimNamespace = "csi.storage.k8s.io/pvc/namespace"
	keyClaimName      = "csi.storage.k8s.io/pvc/name"
)

// copyPatience is how long a call without a deadline waits for a snapshot or a clone to be complete.
const copyPatience = 3 * time.Minute

// The stock provisioner and resizer run beside the operator, under its account.
//
// +kubebuilder:rbac:groups="",resources=persistentvolumeclaims/status,verbs=patch
// +kubebuilder:rbac:groups="",resources=persistentvolumes,verbs=get;list;watch;create;patch;delete
// +kubebuilder:rbac:groups="",resources=persistentvolumeclaims,verbs=get;list;watch;update
// +kubebuilder:rbac:groups="",resources=nodes,verbs=get
// +kubebuilder:rbac:groups="",resources=events,verbs=create;patch
// +kubebuilder:rbac:groups=storage.k8s.io,resources=storageclasses;csinodes,verbs=get;list;watch
// +kubebuilder:rbac:groups=coordination.k8s.io,namespace=paceline-system,resources=leases,resourceNames=csi-paceline-io;external-resizer-csi-paceline-io,verbs=get;update

// csiController is the CSI controller service. It keeps nothing, and so needs no lease of its own.
type csiController struct {
	spec.UnimplementedControllerServer
	*operator
}

// NeedLeaderElection implements the manager's interface.
func (csiController) NeedLeaderElection() bool { return false }

// Start serves until ctx ends.
func (c csiController) Start(ctx context.Context) error {
	listener, err := unixsocket.Listen(c.CSISocket)
	if err != nil {
		return fmt.Errorf("listening for the sidecars: %w", err)
	}
	server := grpc.NewServer(grpc.WaitForHandlers(true))
	spec.RegisterIdentityServer(server, &csiplugin.Identity{Version: c.Version})
	spec.RegisterControllerServer(server, c)
	defer context.AfterFunc(ctx, server.Stop)()
	if err := server.Serve(listener); !errors.Is(err, grpc.ErrServerStopped) {
		return err
	}
	return nil
}

func (csiController) ControllerGetCapabilities(context.Context, *spec.ControllerGetCapabilitiesRequest) (*spec.ControllerGetCapabilitiesResponse, error) {
	response := &spec.ControllerGetCapabilitiesResponse{}
	for _, kind := range []spec.ControllerServiceCapability_RPC_Type{
		spec.ControllerServiceCapability_RPC_CREATE_DELETE_VOLUME,
		spec.ControllerServiceCapability_RPC_CREATE_DELETE_SNAPSHOT,
		spec.ControllerServiceCapability_RPC_LIST_SNAPSHOTS,
		spec.ControllerServiceCapability_RPC_CLONE_VOLUME,
		spec.ControllerServiceCapability_RPC_EXPAND_VOLUME,
		spec.ControllerServiceCapability_RPC_SINGLE_NODE_MULTI_WRITER,
	} {
		rpc := &spec.ControllerServiceCapability_Rpc{Rpc: &spec.ControllerServiceCapability_RPC{Type: kind}}
		response.Capabilities = append(response.Capabilities, &spec.ControllerServiceCapability{Type: rpc})
	}
	return response, nil
}

func (c csiController) CreateVolume(ctx context.Context, call *spec.CreateVolumeRequest) (*spec.CreateVolumeResponse, error) {
	source := call.GetVolumeContentSource()
	copied, err := c.copyFor(ctx, call.GetName(), source)
	if err != nil {
		return nil, err
	}
	order, err := c.orderOfCall(call, copied)
	if err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	if source.GetVolume() != nil {
		if err := c.prepareClone(ctx, order, source.GetVolume().GetVolumeId()); err != nil {
			return nil, err
		}
	}
	var segments []string
	for _, topology := range slices.Concat(call.GetAccessibilityRequirements().GetPreferred(), call.GetAccessibilityRequirements().GetRequisite()) {
		segments = append(segments, topology.GetSegments()[csiplugin.TopologyKey])
	}

	// A copy is mostly complete within seconds, so it is waited for. The wait ends in time for its cause to reach an event.
	deadline, limited := ctx.Deadline()
	if !limited {
		deadline = time.Now().Add(copyPatience)
	}
	for pauses := retry.Backoff(100*time.Millisecond, time.Second); ; {
		var volume *spec.Volume
		plan, err := c.planClaim(ctx, order)
		if err == nil {
			volume, err = c.provision(ctx, plan, segments)
		}
		if err == nil {
			volume.ContentSource = source
			return &spec.CreateVolumeResponse{Volume: volume}, nil
		}
		if !order.copied || status.Code(err) != codes.Unavailable || time.Until(deadline) < 3*time.Second || !wake.Sleep(ctx, pauses.NextBackOff()) {
			return nil, err
		}
	}
}

// copyFor returns the name of the driver's DiskImage that a volume is to start from, or "" if it has no source.
func (c csiController) copyFor(ctx context.Context, name string, source *spec.VolumeContentSource) (string, error) {
	switch id := source.GetSnapshot().GetSnapshotId(); {
	case source == nil:
		return "", nil
	case source.GetVolume().GetVolumeId() != "":
		return cloneName(csiplugin.ClaimID("", name)), nil
	case id == "":
		return "", status.Error(codes.InvalidArgument, "the content source must name a snapshot or a volume")
	default:
		snapshot, err := c.findSnapshot(ctx, id)
		if err == nil && snapshot == nil {
			err = status.Errorf(codes.NotFound, "snapshot %q does not exist", id)
		}
		return id, err
	}
}

func (c csiController) orderOfCall(call *spec.CreateVolumeRequest, copied string) (claimOrder, error) {
	parameters, movable, err := attributes.ForClass(call.GetParameters())
	order := claimOrder{
		name: call.GetName(), movable: movable, copied: copied != "",
		claim:    client.ObjectKey{Namespace: parameters[keyClaimNamespace], Name: parameters[keyClaimName]},
		required: call.GetCapacityRange().GetRequiredBytes(), limit: call.GetCapacityRange().GetLimitBytes(),
	}
	switch {
	case err != nil:
		return order, err
	case order.name == "" || len(call.GetVolumeCapabilities()) == 0:
		return order, errors.New("the request must have a name and volume capabilities")
	case order.claim.Namespace == "":
		return order, errors.New("the request names no claim: the provisioner needs --extra-create-metadata")
	case order.copied: // which takes the place of the class's image
		parameters = attributes.ForDataSource(parameters, nil, c.Namespace, copied)
	}
	if err := checkCapabilities(call.GetVolumeCapabilities(), movable); err != nil {
		return order, err
	}
	order.volume, err = attributes.ParseClaim(parameters)
	return order, err
}

func (c csiController) DeleteVolume(ctx context.Context, call *spec.DeleteVolumeRequest) (*spec.DeleteVolumeResponse, error) {
	if call.GetVolumeId() == "" {
		return nil, status.Error(codes.InvalidArgument, "the request must have a volume ID")
	}
	if err := c.deprovision(ctx, call.GetVolumeId()); err != nil {
		return nil, err
	}
	return &spec.DeleteVolumeResponse{}, c.deleteCloneImage(ctx, call.GetVolumeId())
}

// ControllerExpandVolume only checks the size. The volume grows when the kubelet asks its node, which alone knows
// whether the volume's mounter can follow.
func (c csiController) ControllerExpandVolume(ctx context.Context, call *spec.ControllerExpandVolumeRequest) (*spec.ControllerExpandVolumeResponse, error) {
	sizes := call.GetCapacityRange()
	if call.GetVolumeId() == "" || sizes.GetRequiredBytes() == 0 {
		return nil, status.Error(codes.InvalidArgument, "the request must have a volume ID and a size")
	}
	size, err := volumeSize(sizes.GetRequiredBytes(), sizes.GetLimitBytes())
	if err != nil {
		return nil, err
	}
	if _, err := c.nodeOfVolume(ctx, call.GetVolumeId()); status.Code(err) == codes.NotFound {
		return nil, err
	}
	return &spec.ControllerExpandVolumeResponse{CapacityBytes: size, NodeExpansionRequired: true}, nil
}

func (c csiController) ValidateVolumeCapabilities(ctx context.Context, call *spec.ValidateVolumeCapabilitiesRequest) (*spec.ValidateVolumeCapabilitiesResponse, error) {
	if call.GetVolumeId() == "" || len(call.GetVolumeCapabilities()) == 0 {
		return nil, status.Error(codes.InvalidArgument, "the request must have a volume ID and volume capabilities")
	}
	if _, err := c.nodeOfVolume(ctx, call.GetVolumeId()); err != nil {
		return nil, err
	}
	response := &spec.ValidateVolumeCapabilitiesResponse{}
	if refusal := checkCapabilities(call.GetVolumeCapabilities(), csiplugin.IsMovable(call.GetVolumeId())); refusal != nil {
		response.Message = refusal.Error()
	} else {
		response.Confirmed = &spec.ValidateVolumeCapabilitiesResponse_Confirmed{VolumeCapabilities: call.GetVolumeCapabilities()}
	}
	return response, nil
}

var errManyNodes = errors.New("ReadWriteMany is served only with volumeMode Block in a movable class, such as paceline-movable: otherwise use ReadWriteOnce")

func checkCapabilities(capabilities []*spec.VolumeCapability, movable bool) error {
	for _, capability := range capabilities {
		manyNodes := capability.GetAccessMode().GetMode() == spec.VolumeCapability_AccessMode_MULTI_NODE_MULTI_WRITER
		if manyNodes && (!movable || capability.GetBlock() == nil) {
			return errManyNodes
		}
		if _, err := csiplugin.ParseAccess(capability); err != nil {
			return err
		}
	}
	return nil
}
