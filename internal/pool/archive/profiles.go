package archive

import (
	"context"
	"encoding/json"

	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/pkg/image"
)

// Profile is an access profile. Losing one loses only speed, so the last to write it wins.
type Profile struct {
	Image      image.Digest `json:"image"`
	Namespace  string       `json:"namespace"`
	Name       string       `json:"name"`
	Generation int64        `json:"generation"`
	Encoded    []byte       `json:"encoded"`
}

// profileKey keeps users' names out of keys.
func (a *Archive) profileKey(digest image.Digest, namespace, name string) string {
	text, _ := json.Marshal([...]string{namespace, name}) // strings cannot fail
	return a.key(profilesFolder, digest.Hex()+"/"+image.Sum(text).Hex())
}

// PutProfile replaces the profile of that image, namespace and name.
func (a *Archive) PutProfile(ctx context.Context, p Profile) error {
	if err := checkPoolID(a.poolID); err != nil {
		return err
	}
	return putRecord(ctx, a.bucket, a.profileKey(p.Image, p.Namespace, p.Name), p)
}

// Profile returns a profile, which is zero if there is no sound one.
func (a *Archive) Profile(ctx context.Context, digest image.Digest, namespace, name string) (Profile, error) {
	if err := checkPoolID(a.poolID); err != nil {
		return Profile{}, err
	}
	return a.profileAt(ctx, a.profileKey(digest, namespace, name))
}

func (a *Archive) profileAt(ctx context.Context, key string) (Profile, error) {
	p, err := getRecord[Profile](ctx, a.bucket, key)
	if unreadable(err) {
		return Profile{}, nil
	}
	return p, err
}

// Profiles returns the sound profiles that an image has in a namespace.
func (a *Archive) Profiles(ctx context.Context, digest image.Digest, namespace string) (profiles []Profile, _ error) {
	objects, err := a.list(ctx, profilesFolder, digest.Hex()+"/")
	if err != nil {
		return nil, err
	}
	for _, object := range objects {
		p, err := a.profileAt(ctx, a.key(profilesFolder, object.Key))
		if err != nil {
			return nil, err
		}
		if p.Image == digest && p.Namespace == namespace {
			profiles = append(profiles, p)
		}
	}
	return profiles, nil
}

func (a *Archive) deleteProfiles(ctx context.Context, digest image.Digest) error {
	objects, err := a.list(ctx, profilesFolder, digest.Hex()+"/")
	if err != nil {
		return err
	}
	return each(ctx, objects, func(ctx context.Context, _ int, object bucket.Object) error {
		return a.bucket.Delete(ctx, a.key(profilesFolder, object.Key))
	})
}
