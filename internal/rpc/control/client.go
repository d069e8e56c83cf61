package control

import (
	"context"
	"encoding/json"

	"google.golang.org/grpc"

	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/rpc/wire"
)

// Client makes requests over a connection to an agent. Errors are gRPC statuses.
type Client struct{ remote wire.ControlClient }

// NewClient returns a client that leaves the connection open.
func NewClient(conn grpc.ClientConnInterface) Client { return Client{wire.NewControlClient(conn)} }

// CreateVolume makes a volume unless it exists, and returns the spec that it has.
func (c Client) CreateVolume(ctx context.Context, spec pool.VolumeSpec) (made pool.VolumeSpec, _ error) {
	text, err := json.Marshal(spec)
	if err != nil {
		return made, err
	}
	response, err := c.remote.CreateVolume(ctx, &wire.CreateVolumeRequest{Spec: text})
	if err != nil {
		return made, err
	}
	err = json.Unmarshal(response.GetSpec(), &made)
	return made, err
}

// DeleteVolume deletes a volume, if it exists.
func (c Client) DeleteVolume(ctx context.Context, id string) error {
	_, err := c.remote.DeleteVolume(ctx, &wire.DeleteVolumeRequest{Id: id})
	return err
}

// CommitVolume returns once the agent has stored a volume as the image of the given ID. The result is empty if an
// earlier call has done that.
func (c Client) CommitVolume(ctx context.Context, id, imageID string) (result pool.Import, _ error) {
	response, err := c.remote.CommitVolume(ctx, &wire.CommitVolumeRequest{Id: id, ImageId: imageID})
	if err != nil || len(response.GetResult()) == 0 {
		return result, err
	}
	err = json.Unmarshal(response.GetResult(), &result)
	return result, err
}
