package csi

import (
	"context"
	"log/slog"

	registerapi "k8s.io/kubelet/pkg/apis/pluginregistration/v1"

	"github.com/paceline-io/paceline/internal/csi/attributes"
)

// registration tells the kubelet, which watches its plugins_registry folder for sockets, where the driver is.
type registration struct {
	registerapi.UnimplementedRegistrationServer
	endpoint string
	log      *slog.Logger
}

func (r *registration) GetInfo(context.Context, *registerapi.InfoRequest) (*registerapi.PluginInfo, error) {
	return &registerapi.PluginInfo{
		Type:              registerapi.CSIPlugin,
		Name:              attributes.Driver,
		Endpoint:          r.endpoint,
		SupportedVersions: []string{"1.0.0"},
	}, nil
}

// NotifyRegistrationStatus only logs: the kubelet tries a failed registration again by itself.
func (r *registration) NotifyRegistrationStatus(_ context.Context, status *registerapi.RegistrationStatus) (*registerapi.RegistrationStatusResponse, error) {
	if status.GetPluginRegistered() {
		r.log.Info("The kubelet registered the CSI driver")
	} else {
		r.log.Error("The kubelet could not register the CSI driver", "error", status.GetError())
	}
	return &registerapi.RegistrationStatusResponse{}, nil
}
