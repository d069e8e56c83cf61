package controllers

import (
	"context"
	"errors"
	"fmt"
	"slices"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/internal/base/unixsocket"
	"github.com/paceline-io/paceline/internal/csi/csiplugin"
)

// With --extra-create-metadata the provisioner writes these over whatever a StorageClass says. Who may use an image
// rests on that.
const (
	keyClaimNamespace = "csi.storage.k8s.io/pvc/namespace"
	keyClaimName      = "csi.storage.k8s.io/pvc/name"
)

// The stock provisioner runs beside the operator, under its account.
//
// +kubebuilder:rbac:groups="",resources=persistentvolumes,verbs=get;list;watch;create;patch;delete
// +kubebuilder:rbac:groups="",resources=persistentvolumeclaims,verbs=get;list;watch;update
// +kubebuilder:rbac:groups="",resources=nodes,verbs=get
// +kubebuilder:rbac:groups="",resources=events,verbs=create;patch
// +kubebuilder:rbac:groups=storage.k8s.io,resources=storageclasses;csinodes,verbs=get;list;watch
// +kubebuilder:rbac:groups=coordination.k8s.io,namespace=paceline-system,resources=leases,resourceNames=csi-paceline-io,verbs=get;update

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
		return fmt.Errorf("listening for the provisioner: %w", err)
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
	rpc := &spec.ControllerServiceCapability_RPC{Type: spec.ControllerServiceCapability_RPC_CREATE_DELETE_VOLUME}
	return &spec.ControllerGetCapabilitiesResponse{Capabilities: []*spec.ControllerServiceCapability{{Type: &spec.ControllerServiceCapability_Rpc{Rpc: rpc}}}}, nil
}

func (c csiController) CreateVolume(ctx context.Context, call *spec.CreateVolumeRequest) (*spec.CreateVolumeResponse, error) {
	order := claimOrder{
		name: call.GetName(), attributes: call.GetParameters(),
		claim:    client.ObjectKey{Namespace: call.GetParameters()[keyClaimNamespace], Name: call.GetParameters()[keyClaimName]},
		required: call.GetCapacityRange().GetRequiredBytes(), limit: call.GetCapacityRange().GetLimitBytes(),
	}
	var err error
	switch {
	case order.name == "" || len(call.GetVolumeCapabilities()) == 0:
		err = errors.New("the request must have a name and volume capabilities")
	case order.claim.Namespace == "":
		err = errors.New("the request names no claim: the provisioner needs --extra-create-metadata")
	case call.GetVolumeContentSource() != nil:
		err = errors.New("a volume cannot be cloned: commit it to a DiskImage, and claim that")
	default:
		err = checkCapabilities(call.GetVolumeCapabilities())
	}
	if err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	plan, err := c.planClaim(ctx, order)
	if err != nil {
		return nil, err
	}
	var segments []string
	for _, topology := range slices.Concat(call.GetAccessibilityRequirements().GetPreferred(), call.GetAccessibilityRequirements().GetRequisite()) {
		segments = append(segments, topology.GetSegments()[csiplugin.TopologyKey])
	}
	volume, err := c.provision(ctx, plan, segments)
	return &spec.CreateVolumeResponse{Volume: volume}, err
}

func (c csiController) DeleteVolume(ctx context.Context, call *spec.DeleteVolumeRequest) (*spec.DeleteVolumeResponse, error) {
	if call.GetVolumeId() == "" {
		return nil, status.Error(codes.InvalidArgument, "the request must have a volume ID")
	}
	return &spec.DeleteVolumeResponse{}, c.deprovision(ctx, call.GetVolumeId())
}

func (c csiController) ValidateVolumeCapabilities(ctx context.Context, call *spec.ValidateVolumeCapabilitiesRequest) (*spec.ValidateVolumeCapabilitiesResponse, error) {
	if call.GetVolumeId() == "" || len(call.GetVolumeCapabilities()) == 0 {
		return nil, status.Error(codes.InvalidArgument, "the request must have a volume ID and volume capabilities")
	}
	if _, err := c.nodeOfVolume(ctx, call.GetVolumeId()); err != nil {
		return nil, err
	}
	response := &spec.ValidateVolumeCapabilitiesResponse{}
	if refusal := checkCapabilities(call.GetVolumeCapabilities()); refusal != nil {
		response.Message = refusal.Error()
	} else {
		response.Confirmed = &spec.ValidateVolumeCapabilitiesResponse_Confirmed{VolumeCapabilities: call.GetVolumeCapabilities()}
	}
	return response, nil
}

func checkCapabilities(capabilities []*spec.VolumeCapability) error {
	for _, capability := range capabilities {
		if _, err := csiplugin.ParseAccess(capability); err != nil {
			return err
		}
	}
	return nil
}
