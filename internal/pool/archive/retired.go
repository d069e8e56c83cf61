package archive

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/paceline-io/paceline/internal/base/bucket"
)

// retirements holds, by key, the objects that retire packs. A retired pack is never named by a new root. The object
// that says so stays until all of its packs are gone.
type retirements map[string][]string

func (r retirements) packs() map[string]bool {
	retired := map[string]bool{}
	for _, packs := range r {
		for _, name := range packs {
			retired[name] = true
		}
	}
	return retired
}

// retirements reads them all. One that is listed and not there has just been deleted, or the list has its key wrong.
func (a *Archive) retirements(ctx context.Context) (r retirements, err error) {
	for range readings {
		if r, err = a.readRetirements(ctx); !errors.Is(err, bucket.ErrNotFound) {
			break
		}
	}
	return r, err
}

func (a *Archive) readRetirements(ctx context.Context) (retirements, error) {
	objects, err := a.list(ctx, retiredFolder, "")
	if err != nil {
		return nil, err
	}
	r := retirements{}
	for _, object := range objects {
		key := a.key(retiredFolder, object.Key)
		if r[key], err = getRecord[[]string](ctx, a.bucket, key); err != nil {
			return nil, fmt.Errorf("reading which packs are retired: %w", err)
		}
		if slices.ContainsFunc(r[key], func(name string) bool { return !namePattern.MatchString(name) }) {
			return nil, damaged(key)
		}
	}
	return r, nil
}

func (a *Archive) retire(ctx context.Context, r retirements, packs []string) error {
	if len(packs) == 0 {
		return nil
	}
	key := a.key(retiredFolder, rand.Text())
	r[key] = packs
	return putRecord(ctx, a.bucket, key, packs)
}

// usable says which of some packs are not retired, and are there with their sizes. It asks in that order, because a
// retirement goes only after its packs.
func (a *Archive) usable(ctx context.Context, packs []packUse) (map[string]bool, error) {
	if len(packs) == 0 {
		return nil, nil
	}
	r, err := a.retirements(ctx)
	if err != nil {
		return nil, err
	}
	sizes, origins := map[string]int64{}, map[string]bool{}
	for _, p := range packs {
		g, _, _ := parseName(p.Name)
		sizes[p.Name], origins[g.origin] = p.Size, true
	}
	lists := make([][]bucket.Object, len(origins))
	err = each(ctx, slices.Collect(maps.Keys(origins)), func(ctx context.Context, i int, origin string) (err error) {
		lists[i], err = a.list(ctx, packsFolder, origin+"/")
		return err
	})
	usable, retired := map[string]bool{}, r.packs()
	for _, object := range slices.Concat(lists...) {
		usable[object.Key] = !retired[object.Key] && object.Size == sizes[object.Key]
	}
	return usable, err
}
