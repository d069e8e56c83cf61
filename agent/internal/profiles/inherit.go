package profiles

import (
	"context"
	"errors"
	"time"

	"github.com/paceline-io/paceline/agent/peer"
	"github.com/paceline-io/paceline/pkg/image"
	"github.com/paceline-io/paceline/pkg/prefetch"
)

const (
	// An image with no profile inherits from one of the candidateLimit most recently used of its family.
	candidateLimit = 4
	// inheritTimeout bounds the search, and inheritWait how long a request waits for it.
	inheritTimeout = time.Minute
	inheritWait    = time.Second
)

// familyOf returns what the keys of all versions of an image have in common.
func familyOf(key peer.ProfileKey) peer.ProfileKey {
	return peer.ProfileKey{Namespace: key.Namespace, Name: key.Name}
}

// inherit gives an image that has no profile the one in the bucket, or else that of the most similar image in its family,
// for the chunks that they share. It searches once. An image whose profiles have been reset inherits nothing: its user wants to start afresh.
func (k *Keeper) inherit(ctx context.Context, key peer.ProfileKey) {
	k.mu.Lock()
	done, searched := k.heirs[key]
	if !searched {
		candidates, from := k.candidates(key), k.Archive()
		if k.profiles[key] != nil || len(candidates) == 0 && from == nil {
			k.mu.Unlock()
			return
		}
		done = make(chan struct{})
		k.heirs[key] = done
		k.searches.Go(func() {
			defer close(done)
			if from != nil {
				ctx, cancel := context.WithTimeout(k.life, restoreTimeout)
				defer cancel()
				if stored, _ := k.restore(ctx, from, key); stored != nil { // after a failure, BackUp looks again
					return
				}
			}
			k.search(key, candidates)
		})
	}
	k.mu.Unlock()

	select {
	case <-done:
	case <-time.After(inheritWait):
	case <-ctx.Done():
	}
}

// candidates returns the profiles that key may inherit from. The caller holds mu.
func (k *Keeper) candidates(key peer.ProfileKey) map[image.Digest]*prefetch.Profile {
	if key.Generation != 0 {
		return nil
	}
	family := k.byUse(func(other peer.ProfileKey) bool { return familyOf(other) == familyOf(key) })
	candidates := map[image.Digest]*prefetch.Profile{}
	for _, other := range family[:min(len(family), candidateLimit)] {
		candidates[other.Image] = k.profiles[other]
	}
	return candidates
}

func (k *Keeper) search(key peer.ProfileKey, candidates map[image.Digest]*prefetch.Profile) {
	ctx, cancel := context.WithTimeout(k.life, inheritTimeout)
	defer cancel()
	var heir *prefetch.Profile
	most := 0
	for old, profile := range candidates {
		places, err := k.places(ctx, profile.Chunks(), old, key.Image)
		if err != nil {
			k.log.Debug("Could not compare two images", "old", old, "new", key.Image, "error", err)
		}
		// Unrelated images share a chunk or two by chance, and an inheritance of those would only mislead.
		if _, chunks := profile.Size(); len(places) > most && int64(len(places))*10 >= chunks {
			heir, most = profile.Heir(places), len(places)
		}
	}

	k.mu.Lock()
	defer k.mu.Unlock()
	if heir != nil && k.profiles[key] == nil && k.current(key) {
		k.add(key, heir)
		k.saveWithin(key, bootingSaveDelay)
	}
}

var errAllPlaced = errors.New("every chunk has its place")

// places finds where the image newer has these chunks of the image older: at the same index, or else at the first
// that has the same content. After an error it returns what it has found.
func (k *Keeper) places(ctx context.Context, chunks []int64, older, newer image.Digest) (map[int64]int64, error) {
	from, fromErr := image.OpenManifest(ctx, older, rememberPages(k.pages))
	to, toErr := image.OpenManifest(ctx, newer, rememberPages(k.pages))
	if err := errors.Join(fromErr, toErr); err != nil {
		return nil, err
	}

	places, moved := map[int64]int64{}, map[image.Digest]int64{}
	for _, index := range chunks {
		if index >= from.Chunks() {
			break
		}
		var here image.Digest
		digest, err := from.Lookup(ctx, index)
		if err == nil && index < to.Chunks() {
			here, err = to.Lookup(ctx, index)
		}
		switch {
		case err != nil:
			return places, err
		case here == digest:
			places[index] = index
		default:
			moved[digest] = index
		}
	}

	err := to.Walk(ctx, func(index int64, digest image.Digest) error {
		if old, ok := moved[digest]; ok && index >= 0 {
			places[old] = index
			delete(moved, digest)
		}
		if len(moved) == 0 {
			return errAllPlaced
		}
		return nil
	})
	if errors.Is(err, errAllPlaced) {
		err = nil
	}
	return places, err
}

// rememberPages spares one goroutine's lookups in order of index from fetching their pages again and again.
func rememberPages(get image.GetFunc) image.GetFunc {
	const limit = 64
	pages := map[image.Digest][]byte{}
	return func(ctx context.Context, digest image.Digest) (page []byte, err error) {
		if page = pages[digest]; page == nil {
			if len(pages) == limit {
				clear(pages)
			}
			page, err = get(ctx, digest)
			pages[digest] = page
		}
		return page, err
	}
}
