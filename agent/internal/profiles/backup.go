package profiles

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/pool/archive"
	"github.com/paceline-io/paceline/pkg/image"
	"github.com/paceline-io/paceline/pkg/prefetch"
)

const (
	// A profile that has changed goes to the bucket once nobody has recorded for backupQuiet, or after backupDelay.
	backupQuiet = 2 * time.Second
	backupDelay = 5 * time.Minute
	// restoreTimeout bounds the wait for the bucket's copy of a profile, before one is inherited.
	restoreTimeout = 3 * time.Second
	// adoptedFor is how long a node keeps an adopted profile that it does not own. The owners refuse it until they know
	// its image.
	adoptedFor = 10 * time.Minute
)

// backup is when a profile was last compared with a bucket's copy.
type backup struct {
	to *archive.Archive
	at time.Time
}

// BackUp writes to the pool's bucket the profiles that have changed, unless the copy there has seen more instances. Then
// it takes that one.
func (k *Keeper) BackUp(ctx context.Context) error {
	to, state := k.Archive(), k.members.State()
	if to == nil {
		return nil
	}
	for key, profile := range k.all() {
		k.mu.Lock()
		last, used := k.backups[key], k.used[key]
		k.mu.Unlock()
		due := last.to != to || !used.Before(last.at) && (time.Since(used) >= backupQuiet || time.Since(last.at) >= backupDelay)
		offered := slices.ContainsFunc(state.Images, func(img pool.Image) bool { return img.Digest == key.Image && !img.Deleting })
		if !due || !offered || !k.current(key) || !slices.Contains(Owners(state, key), k.members.Self()) {
			continue
		}
		began := time.Now()
		if err := k.backUp(ctx, to, key, profile); err != nil {
			return err
		}
		k.mu.Lock()
		if k.profiles[key] != nil {
			k.backups[key] = backup{to, began}
		}
		k.mu.Unlock()
	}
	return nil
}

func (k *Keeper) backUp(ctx context.Context, to *archive.Archive, key peer.ProfileKey, profile *prefetch.Profile) error {
	stored, err := k.restore(ctx, to, key)
	if err != nil || k.find(key) != profile {
		return err
	}
	encoded, err := profile.MarshalBinary()
	if err != nil || bytes.Equal(encoded, stored) {
		return err
	}
	return to.PutProfile(ctx, archive.Profile{Image: key.Image, Namespace: key.Namespace, Name: key.Name, Generation: key.Generation, Encoded: encoded})
}

// restore offers the node the bucket's copy of a profile, and returns that copy if it is of use.
func (k *Keeper) restore(ctx context.Context, from *archive.Archive, key peer.ProfileKey) ([]byte, error) {
	stored, err := from.Profile(ctx, key.Image, key.Namespace, key.Name)
	if err != nil || stored.Encoded == nil || stored.Generation != key.Generation {
		return nil, err
	}
	if err := k.Take(key, stored.Encoded); err != nil && !errors.Is(err, errOtherGeneration) {
		k.log.Warn("Ignoring an access profile in the object store", "profile", key.Name, "error", err)
	}
	return stored.Encoded, nil
}

// Adopt takes the profile of an image that is about to be the pool's.
func (k *Keeper) Adopt(digest image.Digest, namespace, name string, encoded []byte) error {
	key := Key(k.members.State(), digest, namespace, name)
	k.mu.Lock()
	k.adopted[key] = time.Now()
	k.mu.Unlock()
	return k.Take(key, encoded)
}

// SinceAdoption returns how long ago a profile that is still kept for that reason was adopted.
func (k *Keeper) SinceAdoption() (since time.Duration, adopted bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	maps.DeleteFunc(k.adopted, func(_ peer.ProfileKey, at time.Time) bool { return time.Since(at) > adoptedFor })
	if len(k.adopted) == 0 {
		return 0, false
	}
	return time.Since(slices.MaxFunc(slices.Collect(maps.Values(k.adopted)), time.Time.Compare)), true
}

func (k *Keeper) isAdopted(key peer.ProfileKey) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return time.Since(k.adopted[key]) <= adoptedFor
}
