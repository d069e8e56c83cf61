package volumes

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/internal/csi/attributes"
	"github.com/paceline-io/paceline/internal/csi/csiplugin"
)

// Unpublish makes the call that the kubelet never made for an inline volume of this node. The agent then deletes the
// volume, unless that is mounted.
func Unpublish(ctx context.Context, kubeletDir, mounterSocket, id string) error {
	if _, claim := csiplugin.StoreOf(id); claim {
		return fmt.Errorf("volume %s is a claim's", id)
	}
	folder := filepath.Join(kubeletDir, "plugins", attributes.Driver)
	conn, err := grpc.NewClient("unix://"+filepath.Join(folder, "csi.sock"), grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		return err
	}
	defer conn.Close()
	// Nothing is ever mounted at this target, so the call unmounts nothing.
	call := &spec.NodeUnpublishVolumeRequest{VolumeId: id, TargetPath: filepath.Join(folder, "forgotten")}
	if _, err := spec.NewNodeClient(conn).NodeUnpublishVolume(ctx, call); err != nil {
		return err
	}
	// CSI has the call succeed for a volume that lives on at another target.
	switch mounted, err := mounter.NewRouter(mounterSocket).Find(ctx, id); {
	case err == nil:
		return fmt.Errorf("volume %s is still mounted at %s, and is kept", id, mounted.Target)
	case !errors.Is(err, mounter.ErrNotMounted):
		return err
	}
	return nil
}
