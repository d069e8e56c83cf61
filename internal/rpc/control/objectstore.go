package control

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/rpc/wire"
)

// Adopter is an Engine that can copy images from the buckets of other pools.
type Adopter interface {
	Engine
	AdoptImage(ctx context.Context, imageID string, from pool.Adoption) (pool.Import, error)
}

// operatorServer adds the requests about buckets, which only the operator makes.
type operatorServer struct {
	claimServer
	adopter Adopter
	keyring *Keyring
}

// SetBucketCredentials gives the agent those of its pool's bucket, which it keeps until it ends.
func (a Agent) SetBucketCredentials(ctx context.Context, secret, version string, credentials bucket.Credentials) error {
	return a.call(func(c Client) error {
		_, err := c.remote.SetBucketCredentials(ctx, &wire.SetBucketCredentialsRequest{Secret: secret, Version: version, Credentials: encodeCredentials(credentials)})
		return err
	})
}

func (s operatorServer) SetBucketCredentials(_ context.Context, request *wire.SetBucketCredentialsRequest) (*wire.SetBucketCredentialsResponse, error) {
	if request.GetSecret() == "" || request.GetCredentials().GetAccessKeyId() == "" {
		return nil, status.Error(codes.InvalidArgument, "the request must have a Secret's name and credentials")
	}
	s.keyring.set(request.GetSecret(), request.GetVersion(), decodeCredentials(request.GetCredentials()))
	return &wire.SetBucketCredentialsResponse{}, nil
}

// Adoption asks an agent to copy another pool's image.
type Adoption struct {
	ImageID string
	From    pool.Adoption
	// Credentials are those of the Secret that From names, if it names one. The agent keeps them only for the call.
	Credentials bucket.Credentials
	// Repair has the image copied although the pool has it, because chunks of it are lost.
	Repair bool
}

// AdoptImage returns once the agent has stored the image. FailedPrecondition says that the bucket has none that fits.
func (a Agent) AdoptImage(ctx context.Context, adoption Adoption) error {
	from, err := json.Marshal(adoption.From)
	if err != nil {
		return err
	}
	return a.call(func(c Client) error {
		_, err := c.remote.AdoptImage(ctx, &wire.AdoptImageRequest{
			ImageId: adoption.ImageID, From: from, Credentials: encodeCredentials(adoption.Credentials), Repair: adoption.Repair,
		})
		return err
	})
}

// AdoptImage leaves the image in the agent's report, as a commit does.
func (s operatorServer) AdoptImage(ctx context.Context, request *wire.AdoptImageRequest) (*wire.AdoptImageResponse, error) {
	var from pool.Adoption
	decoder := json.NewDecoder(bytes.NewReader(request.GetFrom()))
	decoder.DisallowUnknownFields() // of a newer operator
	if err := decoder.Decode(&from); err != nil {
		return nil, status.Errorf(codes.Unavailable, "this agent cannot read the request: %v", err)
	}
	if !request.GetRepair() && s.committed(request.GetImageId()) {
		return &wire.AdoptImageResponse{}, nil
	}
	if from.Bucket.Secret != "" {
		name, forget := s.keyring.borrow(decodeCredentials(request.GetCredentials()))
		defer forget()
		from.Bucket.Secret = name
	}
	switch _, err := s.adopter.AdoptImage(ctx, request.GetImageId(), from); {
	case errors.Is(err, pool.ErrNotAdoptable):
		return nil, status.Error(codes.FailedPrecondition, err.Error())
	case err != nil:
		return nil, status.Error(codes.Unknown, err.Error())
	}
	return &wire.AdoptImageResponse{}, nil
}

func encodeCredentials(c bucket.Credentials) *wire.BucketCredentials {
	return &wire.BucketCredentials{AccessKeyId: c.AccessKeyID, SecretAccessKey: c.SecretAccessKey, SessionToken: c.SessionToken}
}

func decodeCredentials(c *wire.BucketCredentials) bucket.Credentials {
	return bucket.Credentials{AccessKeyID: c.GetAccessKeyId(), SecretAccessKey: c.GetSecretAccessKey(), SessionToken: c.GetSessionToken()}
}
