// Package profiles keeps the access profiles that placement gives a node, and the node's views of any profile that
// its instances use. Losing either loses only speed, so damage is logged and then forgotten.
package profiles

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/paceline-io/paceline/agent/internal/members"
	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/pool/archive"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image"
	"github.com/paceline-io/paceline/pkg/prefetch"
)

const (
	// namespaceLimit bounds the profiles of one namespace that a node keeps.
	namespaceLimit  = 64
	handOverTimeout = 10 * time.Second
	// bootingSaveDelay keeps the saving of a profile off the disk that its instances are booting from.
	bootingSaveDelay = 30 * time.Second
)

// errOtherGeneration refuses a profile from before a reset, or from after one that this node has yet to hear of.
var errOtherGeneration = errors.New("the profile is of another generation")

// Keeper holds a node's copies of profiles. It is safe for concurrent use.
type Keeper struct {
	// Archive returns the pool's part of its bucket, or nil. It may be replaced before the keeper is used.
	Archive func() *archive.Archive

	fs      disk.FS
	dir     string
	members *members.Members
	pages   image.GetFunc
	log     *slog.Logger
	saving  chan struct{} // held by Save

	life     context.Context
	stop     context.CancelFunc
	searches sync.WaitGroup

	mu       sync.Mutex
	profiles map[peer.ProfileKey]*prefetch.Profile
	due      map[peer.ProfileKey]time.Time     // when a change is to be saved; a key without a profile was dropped
	used     map[peer.ProfileKey]time.Time     // when an instance last recorded
	heirs    map[peer.ProfileKey]chan struct{} // closed when the search for an inheritance is over
	backups  map[peer.ProfileKey]backup
	adopted  map[peer.ProfileKey]time.Time
}

// Key returns the key under which an instance uses a profile now.
func Key(state *pool.State, digest image.Digest, namespace, name string) peer.ProfileKey {
	generation, _ := generationOf(state, digest, namespace)
	return peer.ProfileKey{Image: digest, Namespace: namespace, Name: name, Generation: generation}
}

// generationOf adds up the resets of the images of one content that a namespace may use, since they share its profiles.
func generationOf(state *pool.State, digest image.Digest, namespace string) (generation int64, known bool) {
	for _, img := range state.Images {
		if img.Digest == digest && img.UsableFrom(namespace) {
			generation, known = generation+img.Reset.Profiles, true
		}
	}
	return generation, known
}

// Owners returns the nodes that keep a profile. They are the same for every image, so that a new version of an image
// finds the profile of the old.
func Owners(state *pool.State, key peer.ProfileKey) []string {
	return state.Layout.Owners(digestOf(familyOf(key)).Key())
}

func digestOf(key peer.ProfileKey) image.Digest {
	text, _ := json.Marshal(key) // plain fields: it cannot fail
	return image.Sum(text)
}

func (k *Keeper) current(key peer.ProfileKey) bool {
	generation, known := generationOf(k.members.State(), key.Image, key.Namespace)
	return !known || generation == key.Generation
}

// Record adds an instance's accesses to a profile, and answers with hints if they are wanted.
func (k *Keeper) Record(ctx context.Context, request peer.RecordRequest) (prefetch.Update, error) {
	interest := request.Interest
	if !k.current(interest.Key) {
		return prefetch.Update{}, errOtherGeneration
	}
	k.inherit(ctx, interest.Key)
	if len(request.Batch.Accesses) > 0 || request.Batch.Last {
		k.mu.Lock()
		if k.profiles[interest.Key] == nil {
			k.add(interest.Key, prefetch.NewProfile())
		}
		k.profiles[interest.Key].Record(request.Batch, interest.Threshold, time.Now())
		k.used[interest.Key] = time.Now()
		if request.Batch.Last {
			k.saveWithin(interest.Key, 0)
		} else {
			k.saveWithin(interest.Key, bootingSaveDelay)
		}
		k.mu.Unlock()
	}
	profile := k.find(interest.Key)
	if !request.WantHints || profile == nil {
		return prefetch.Update{}, nil
	}
	return profile.Since(interest.Have, interest.Threshold), nil
}

// Hints returns the hints that a reader lacks, if this node keeps the profile. It is called for every chunk that the node
// serves, so a reader that follows another copy gets none: that would take a walk of the whole profile each time.
func (k *Keeper) Hints(interest peer.HintSubscription) prefetch.Update {
	profile := k.find(interest.Key)
	if profile == nil || interest.Have.Origin != 0 && interest.Have.Origin != profile.Cursor().Origin {
		return prefetch.Update{}
	}
	return profile.Since(interest.Have, interest.Threshold)
}

// find returns nil if the node does not keep the profile.
func (k *Keeper) find(key peer.ProfileKey) *prefetch.Profile {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.profiles[key]
}

// Take replaces the node's copy of a profile with an encoded one that has seen more instances.
func (k *Keeper) Take(key peer.ProfileKey, encoded []byte) error {
	if !k.current(key) {
		return errOtherGeneration
	}
	offered, err := prefetch.ParseProfile(encoded)
	if err != nil {
		return err
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if own := k.profiles[key]; own == nil || instances(offered) > instances(own) {
		k.add(key, offered)
		k.saveWithin(key, 0)
	}
	return nil
}

func instances(p *prefetch.Profile) int64 {
	n, _ := p.Size()
	return n
}

// DropReset drops the profiles whose images have been reset since.
func (k *Keeper) DropReset() {
	for key := range k.all() {
		if !k.current(key) {
			k.drop(key)
		}
	}
}

// DropImages drops the profiles of images that are gone.
func (k *Keeper) DropImages(digests []image.Digest) {
	for key := range k.all() {
		if slices.Contains(digests, key.Image) {
			k.drop(key)
		}
	}
}

// HandOver offers each profile to its other owners, which refills those that are new or were wiped. A profile that
// this node no longer owns is dropped once all of them have had the offer.
func (k *Keeper) HandOver(ctx context.Context) error {
	var errs []error
	for key, profile := range k.all() {
		owners := Owners(k.members.State(), key)
		encoded, err := profile.MarshalBinary()
		for _, node := range owners {
			if node != k.members.Self() {
				err = errors.Join(err, k.members.Call(ctx, node, handOverTimeout, func(ctx context.Context, p peer.Peer) error {
					return p.PutProfile(ctx, key, encoded)
				}))
			}
		}
		if err == nil && len(owners) > 0 && !slices.Contains(owners, k.members.Self()) && !k.isAdopted(key) {
			k.drop(key)
		}
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}

// Summaries lists the profiles.
func (k *Keeper) Summaries() []pool.Profile {
	var summaries []pool.Profile
	for key, profile := range k.all() {
		summary := pool.Profile{Image: key.Image, Namespace: key.Namespace, Name: key.Name}
		summary.Instances, summary.Chunks = profile.Size()
		summaries = append(summaries, summary)
	}
	slices.SortFunc(summaries, func(a, b pool.Profile) int {
		return cmp.Or(slices.Compare(a.Image[:], b.Image[:]), cmp.Compare(a.Namespace, b.Namespace), cmp.Compare(a.Name, b.Name))
	})
	return summaries
}

func (k *Keeper) all() map[peer.ProfileKey]*prefetch.Profile {
	k.mu.Lock()
	defer k.mu.Unlock()
	return maps.Clone(k.profiles)
}

// add keeps a profile, in place of its namespace's least recently used if need be. The caller holds mu.
func (k *Keeper) add(key peer.ProfileKey, profile *prefetch.Profile) {
	others := k.byUse(func(other peer.ProfileKey) bool { return other.Namespace == key.Namespace && other != key })
	for _, old := range others[min(len(others), namespaceLimit-1):] {
		k.forget(old)
	}
	k.profiles[key], k.used[key] = profile, time.Now()
}

// byUse returns the keys that match, the most recently used first. The caller holds mu.
func (k *Keeper) byUse(matches func(peer.ProfileKey) bool) []peer.ProfileKey {
	keys := slices.DeleteFunc(slices.Collect(maps.Keys(k.profiles)), func(key peer.ProfileKey) bool { return !matches(key) })
	slices.SortFunc(keys, func(a, b peer.ProfileKey) int { return k.used[b].Compare(k.used[a]) })
	return keys
}

func (k *Keeper) drop(key peer.ProfileKey) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.forget(key)
}

// forget drops a profile. The caller holds mu.
func (k *Keeper) forget(key peer.ProfileKey) {
	delete(k.profiles, key)
	delete(k.used, key)
	delete(k.heirs, key)
	delete(k.backups, key)
	delete(k.adopted, key)
	k.saveWithin(key, 0)
}
