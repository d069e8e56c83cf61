package csi

import (
	"context"
	"errors"
	"regexp"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/paceline-io/paceline/agent/mounter"
)

// NodeGetVolumeStats gives a mounted file system's own figures. A disk counts as used where the volume has written and not trimmed.
func (n *node) NodeGetVolumeStats(ctx context.Context, call *spec.NodeGetVolumeStatsRequest) (*spec.NodeGetVolumeStatsResponse, error) {
	id, path := call.GetVolumeId(), call.GetVolumePath()
	if id == "" || path == "" {
		return nil, status.Error(codes.InvalidArgument, "the request must have a volume ID and a path")
	}
	mounted, err := n.mounter.FindAt(ctx, publishedPath(path), id)
	if errors.Is(err, mounter.ErrNotMounted) {
		return nil, status.Errorf(codes.NotFound, "volume %s is not at %s", id, path)
	} else if err != nil {
		return nil, status.Error(codes.Unavailable, err.Error())
	}

	if u := mounted.Usage; u != nil {
		return &spec.NodeGetVolumeStatsResponse{Usage: []*spec.VolumeUsage{
			{Unit: spec.VolumeUsage_BYTES, Total: u.Bytes, Used: u.UsedBytes, Available: u.AvailableBytes},
			{Unit: spec.VolumeUsage_INODES, Total: u.Inodes, Used: u.UsedInodes, Available: u.Inodes - u.UsedInodes},
		}}, nil
	}
	size, written, err := n.Engine.VolumeUsage(ctx, id)
	if err != nil {
		return nil, status.Error(codes.Unavailable, err.Error())
	}
	return &spec.NodeGetVolumeStatsResponse{Usage: []*spec.VolumeUsage{
		{Unit: spec.VolumeUsage_BYTES, Total: size, Used: written, Available: size - written},
	}}, nil
}

// mappedDevice matches where the kubelet binds a block device that it has had published, by volume and pod. It asks for
// statistics at that path.
var mappedDevice = regexp.MustCompile(`/volumeDevices/([^/]+)/dev/([^/]+)$`)

// publishedPath returns the target that a path of the kubelet's stands for.
func publishedPath(path string) string {
	return mappedDevice.ReplaceAllString(path, "/volumeDevices/publish/$1/$2")
}
