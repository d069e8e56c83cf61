// Package imageindex is an agent's memory of the pool's images. An image enters it when the control plane names it, and
// leaves it only through a tombstone. So an API server that has lost its objects, or their status, deletes nothing,
// and can be told what the pool holds.
package imageindex

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math"
	"reflect"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/paceline-io/paceline/internal/base/record"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/disk"
)

// Page is the index at one moment, and its file. It is read-only.
type Page struct {
	PoolID string `json:"poolID"`
	// Images holds images by origin. A deleted one stays until its tombstone has been swept.
	Images map[string]pool.StoredImage `json:"images"`
	// Buried says when the agent first saw each tombstone that it has yet to sweep.
	Buried map[string]time.Time `json:"buried"`
	// Swept holds the other tombstones that the control plane still lists.
	Swept map[string]bool `json:"swept"`
	// Roots came with the tombstones, and is kept here so that it is never older than they are.
	Roots *pool.Roots `json:"roots,omitempty"`
}

func blank(poolID string) Page {
	return Page{PoolID: poolID, Images: map[string]pool.StoredImage{}, Buried: map[string]time.Time{}, Swept: map[string]bool{}}
}

// Deleted reports whether an image or an import has a tombstone.
func (p *Page) Deleted(id string) bool {
	_, buried := p.Buried[id]
	return buried || p.Swept[id]
}

// Expired returns the tombstones whose grace is over, and the time until that of another is.
func (p *Page) Expired(grace time.Duration) (expired map[string]bool, next time.Duration) {
	expired, next = maps.Clone(p.Swept), math.MaxInt64
	for id, seen := range p.Buried {
		if left := time.Until(seen.Add(grace)); left > 0 {
			next = min(next, left)
		} else {
			expired[id] = true
		}
	}
	return expired, next
}

// Live returns the images that have no tombstone, in a fixed order.
func (p *Page) Live() []pool.StoredImage {
	var live []pool.StoredImage
	for _, origin := range slices.Sorted(maps.Keys(p.Images)) {
		if !p.Deleted(origin) {
			live = append(live, p.Images[origin])
		}
	}
	return live
}

// Unclaimed returns the live images that the state does not have.
func (p *Page) Unclaimed(state *pool.State) []pool.StoredImage {
	claimed := map[string]bool{}
	for _, img := range state.Images {
		claimed[img.Stored().Origin] = true
	}
	return slices.DeleteFunc(p.Live(), func(img pool.StoredImage) bool { return claimed[img.Origin] })
}

// Index is safe for concurrent use. A change takes effect even if it cannot be saved, and the next one saves it.
type Index struct {
	files disk.FS
	name  string
	page  atomic.Pointer[Page]

	changing *semaphore.Weighted
	unsaved  bool
}

// Open reads the index from the named file. A damaged file is reported with an error that wraps record.ErrDamaged,
// beside an empty index that can be used: the other agents remember too.
func Open(files disk.FS, name string) (*Index, error) {
	x, page := &Index{files: files, name: name, changing: semaphore.NewWeighted(1)}, blank("")
	x.page.Store(&page)
	if err := record.Read(files, name, &page); !errors.Is(err, fs.ErrNotExist) {
		return x, err
	}
	return x, nil
}

// Page returns the index as it is now.
func (x *Index) Page() *Page { return x.page.Load() }

// Follow enters a state's images and tombstones. An image that the state offers is live whatever a tombstone says,
// as after an API server has gone back to a snapshot.
func (x *Index) Follow(ctx context.Context, state *pool.State) error {
	return x.change(ctx, func(p *Page) {
		if p.PoolID != state.Layout.PoolID {
			*p = blank(state.Layout.PoolID)
		}
		p.Roots = state.Roots
		offered, listed := map[string]bool{}, map[string]bool{}
		for _, img := range state.Images {
			origin := img.Stored().Origin
			if !img.Deleting {
				offered[origin], offered[img.ID] = true, true
			}
			if !img.Deleting || !p.Swept[origin] {
				p.Images[origin] = img.Stored()
			}
		}
		for _, id := range state.Tombstones {
			if listed[id] = true; !p.Deleted(id) && !offered[id] {
				p.Buried[id] = time.Now()
			}
		}
		maps.DeleteFunc(p.Buried, func(id string, _ time.Time) bool { return offered[id] })
		maps.DeleteFunc(p.Swept, func(id string, _ bool) bool { return offered[id] || !listed[id] })
	})
}

// Learn enters images that another agent remembers.
func (x *Index) Learn(ctx context.Context, images []pool.StoredImage) error {
	return x.change(ctx, func(p *Page) {
		for _, img := range images {
			if _, known := p.Images[img.Origin]; !known && !p.Deleted(img.Origin) {
				p.Images[img.Origin] = img
			}
		}
	})
}

// Swept notes that the node holds no more chunks for the sake of these tombstones' images, and forgets the images.
func (x *Index) Swept(ctx context.Context, ids []string) error {
	return x.change(ctx, func(p *Page) {
		for _, id := range ids {
			if _, buried := p.Buried[id]; buried {
				delete(p.Buried, id)
				delete(p.Images, id)
				p.Swept[id] = true
			}
		}
	})
}

func (x *Index) change(ctx context.Context, edit func(*Page)) error {
	if err := x.changing.Acquire(ctx, 1); err != nil {
		return err
	}
	defer x.changing.Release(1)

	before := x.page.Load()
	page := blank(before.PoolID)
	page.Roots = before.Roots
	maps.Copy(page.Images, before.Images)
	maps.Copy(page.Buried, before.Buried)
	maps.Copy(page.Swept, before.Swept)
	edit(&page)
	if !x.unsaved && reflect.DeepEqual(&page, before) {
		return nil
	}
	x.page.Store(&page)
	err := record.Write(x.files, x.name, page)
	if x.unsaved = err != nil; x.unsaved {
		return fmt.Errorf("saving the list of images: %w", err)
	}
	return nil
}
