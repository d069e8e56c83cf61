package control

import (
	"context"
	"time"

	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/rpc/wire"
)

// lifetime is that of the certificate which is issued for one call. The call ends with it, and a commit may be long.
const lifetime = 24 * time.Hour

// Agent is a node's agent as the operator calls it: a [Client] with a new certificate and connection for each call.
type Agent struct {
	Authority     pki.Authority
	Node, Address string
}

// CreateVolume makes a claim's volume unless it exists, and returns the spec that it has.
func (a Agent) CreateVolume(ctx context.Context, spec pool.VolumeSpec) (made pool.VolumeSpec, err error) {
	err = a.call(func(c Client) (err error) {
		made, err = c.CreateVolume(ctx, spec)
		return err
	})
	return made, err
}

// DeleteVolume deletes a claim's volume, if it exists.
func (a Agent) DeleteVolume(ctx context.Context, id string) error {
	return a.call(func(c Client) error { return c.DeleteVolume(ctx, id) })
}

// CommitVolume returns once the agent has stored a volume as the image of the given ID.
func (a Agent) CommitVolume(ctx context.Context, id, imageID string) error {
	return a.call(func(c Client) error {
		_, err := c.CommitVolume(ctx, id, imageID)
		return err
	})
}

// CutVolume fixes the moment at which the image of the given ID takes a volume's content, unless an earlier call has.
// AlreadyExists says that the image is complete.
func (a Agent) CutVolume(ctx context.Context, id, imageID string) (cut pool.Cut, err error) {
	err = a.call(func(c Client) (err error) {
		cut, err = c.CutVolume(ctx, id, imageID)
		return err
	})
	return cut, err
}

// CommitCut is CommitVolume for the moment that CutVolume fixed. FailedPrecondition says that this is gone.
func (a Agent) CommitCut(ctx context.Context, id, imageID string) error {
	return a.call(func(c Client) error {
		_, err := c.CommitCut(ctx, id, imageID)
		return err
	})
}

// MoveVolume returns once the agent is the home of a movable claim's volume.
func (a Agent) MoveVolume(ctx context.Context, id string) error {
	return a.call(func(c Client) error { return c.MoveVolume(ctx, id) })
}

func (a Agent) call(call func(Client) error) error {
	bundle, err := a.Authority.Issue(pki.Identity{Role: pki.Operator, Name: "operator"}, lifetime)
	if err != nil {
		return err
	}
	var credentials pki.Credentials
	if err := credentials.Set(bundle); err != nil {
		return err
	}
	conn, err := wire.Dial(&credentials, a.Node, a.Address)
	if err != nil {
		return err
	}
	defer conn.Close()
	return call(NewClient(conn))
}
