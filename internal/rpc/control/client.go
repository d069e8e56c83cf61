package control

import (
	"context"
	"encoding/json"
	"time"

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
func (c Client) CommitVolume(ctx context.Context, id, imageID string) (pool.Import, error) {
	return decodeImport(c.remote.CommitVolume(ctx, &wire.CommitVolumeRequest{Id: id, ImageId: imageID}))
}

// CutVolume fixes the moment at which the image of the given ID takes a volume's content, unless an earlier call has.
func (c Client) CutVolume(ctx context.Context, id, imageID string) (pool.Cut, error) {
	response, err := c.remote.CutVolume(ctx, &wire.CommitVolumeRequest{Id: id, ImageId: imageID})
	if err != nil {
		return pool.Cut{}, err
	}
	return pool.Cut{At: time.Unix(0, response.GetUnixNanos()), Size: response.GetSize()}, nil
}

// CommitCut is CommitVolume for the moment that CutVolume fixed. FailedPrecondition says that this is gone.
func (c Client) CommitCut(ctx context.Context, id, imageID string) (pool.Import, error) {
	return decodeImport(c.remote.CommitCut(ctx, &wire.CommitVolumeRequest{Id: id, ImageId: imageID}))
}

func decodeImport(response *wire.CommitVolumeResponse, err error) (result pool.Import, _ error) {
	if err != nil || len(response.GetResult()) == 0 {
		return result, err
	}
	err = json.Unmarshal(response.GetResult(), &result)
	return result, err
}

// ResizeVolume grows a volume, unless it has that size or more.
func (c Client) ResizeVolume(ctx context.Context, id string, size int64) error {
	_, err := c.remote.ResizeVolume(ctx, &wire.ResizeVolumeRequest{Id: id, Size: size})
	return err
}

// MoveVolume returns once the agent is the volume's home.
func (c Client) MoveVolume(ctx context.Context, id string) error {
	_, err := c.remote.MoveVolume(ctx, &wire.MoveVolumeRequest{Id: id})
	return err
}
