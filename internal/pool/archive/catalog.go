package archive

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/image"
)

// generation is one attempt to store an image. Of an image's complete generations, the greatest counts.
type generation struct {
	origin string
	number int
	random string
}

// The objects of a generation, in the order in which they are written.
const (
	entriesSuffix = "entries"
	indexSuffix   = "index"
	rootSuffix    = "root"
)

// namePattern matches the keys in the folders of images and packs. A pack's suffix is a number.
var namePattern = regexp.MustCompile(`^([A-Za-z0-9][A-Za-z0-9._-]*)/([0-9]{8})-([A-Z2-7]{16})\.(entries|index|root|[0-9]+)$`)

func parseName(name string) (_ generation, suffix string, ok bool) {
	match := namePattern.FindStringSubmatch(name)
	if match == nil {
		return generation{}, "", false
	}
	number, _ := strconv.Atoi(match[2]) // eight digits
	return generation{origin: match[1], number: number, random: match[3]}, match[4], true
}

func (g generation) String() string { return fmt.Sprintf("%s/%08d-%s", g.origin, g.number, g.random) }

func (g generation) compare(other generation) int {
	return cmp.Or(cmp.Compare(g.origin, other.origin), cmp.Compare(g.number, other.number), cmp.Compare(g.random, other.random))
}

func (a *Archive) objectKey(g generation, suffix string) string {
	return a.key(imagesFolder, g.String()+"."+suffix)
}

// catalog is a list of the folder of images. It is read-only.
type catalog struct {
	began time.Time
	// generations holds, in order, each that has any object, and objects their sizes by suffix.
	generations []generation
	objects     map[generation]map[string]int64
	// foreign is the key of an object that this version did not write, if there is one.
	foreign string
}

// listed reports whether a generation has all of its objects.
func (c *catalog) listed(g generation) bool { return len(c.objects[g]) == 3 }

// next returns a generation that is greater than those of an image so far.
func (c *catalog) next(origin string) generation {
	next := generation{origin: origin, number: 1, random: rand.Text()[:16]}
	for _, g := range c.generations {
		if g.origin == origin {
			next.number = g.number + 1
		}
	}
	return next
}

// catalog lists the images afresh.
func (a *Archive) catalog(ctx context.Context) (*catalog, error) {
	c := &catalog{began: time.Now(), objects: map[generation]map[string]int64{}}
	objects, err := a.list(ctx, imagesFolder, "")
	if err != nil {
		return nil, err
	}
	for _, object := range objects {
		g, suffix, _ := parseName(object.Key)
		if suffix != entriesSuffix && suffix != indexSuffix && suffix != rootSuffix {
			c.foreign = a.key(imagesFolder, object.Key)
			continue
		}
		if c.objects[g] == nil {
			c.objects[g] = map[string]int64{}
		}
		c.objects[g][suffix] = object.Size
	}
	c.generations = slices.SortedFunc(maps.Keys(c.objects), generation.compare)
	a.roots.retain(c.listed)
	a.indexes.retain(c.listed)
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.latest == nil || !a.latest.began.After(c.began) {
		a.latest = c
	}
	return c, nil
}

// stored is a complete generation.
type stored struct {
	generation
	image pool.StoredImage
	index *index
}

// complete returns by origin the greatest generation whose root and index are sound.
func (a *Archive) complete(ctx context.Context, c *catalog, wanted func(origin string) bool) (map[string]stored, error) {
	listed := slices.DeleteFunc(slices.Clone(c.generations), func(g generation) bool { return !c.listed(g) || !wanted(g.origin) })
	sound := make([]*stored, len(listed))
	err := each(ctx, listed, func(ctx context.Context, i int, g generation) (err error) {
		s := stored{generation: g}
		if s.image, err = a.root(ctx, g); err == nil {
			s.index, err = a.index(ctx, g)
		}
		if err == nil {
			sound[i] = &s
		} else if !unreadable(err) {
			return err
		}
		return nil
	})
	latest := map[string]stored{}
	for _, s := range sound {
		if s != nil {
			latest[s.origin] = *s
		}
	}
	return latest, err
}

func anyOrigin(string) bool { return true }

// unreadable reports whether the store has answered that an object is gone or damaged.
func unreadable(err error) bool {
	return errors.Is(err, bucket.ErrNotFound) || errors.Is(err, image.ErrCorrupt)
}

func (a *Archive) root(ctx context.Context, g generation) (pool.StoredImage, error) {
	return a.roots.get(ctx, g, func() (pool.StoredImage, error) {
		img, err := getRecord[pool.StoredImage](ctx, a.bucket, a.objectKey(g, rootSuffix))
		if err == nil && (img.Origin != g.origin || img.Digest.IsZero()) {
			err = damaged(a.objectKey(g, rootSuffix))
		}
		return img, err
	})
}

// Images lists the complete images, by namespace and name.
func (a *Archive) Images(ctx context.Context) ([]pool.StoredImage, error) {
	return a.ImagesOf(ctx, anyOrigin)
}

// ImagesOf is Images for some origins.
func (a *Archive) ImagesOf(ctx context.Context, wanted func(origin string) bool) ([]pool.StoredImage, error) {
	c, err := a.catalog(ctx)
	if err != nil {
		return nil, err
	}
	complete, err := a.complete(ctx, c, wanted)
	if err != nil {
		return nil, err
	}
	var images []pool.StoredImage
	for _, s := range complete {
		images = append(images, s.image)
	}
	slices.SortFunc(images, func(a, b pool.StoredImage) int {
		return cmp.Or(cmp.Compare(a.Namespace, b.Namespace), cmp.Compare(a.Name, b.Name), cmp.Compare(a.Origin, b.Origin))
	})
	return images, nil
}
