package local

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/gofrs/flock"

	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/pool"
)

// An image's lock is shared by whatever is about to depend on the image, until that shows in a node's report or in the pool
// file: a volume that is being made, and a commit. A deletion takes it alone. So no tombstone is written while a volume of
// the image exists or can still appear, and a deletion needs no word from a node that is frozen or stopped.
func (p *Pool) imageLock(id string) *flock.Flock {
	return flock.New(filepath.Join(p.dir, "image-"+id+".lock"))
}

// holdingImage calls use while the image of a volume cannot be deleted.
func (p *Pool) holdingImage(ctx context.Context, spec pool.VolumeSpec, use func() error) error {
	if spec.Image.IsZero() {
		return use()
	}
	img, err := p.image(spec.ImageName)
	if err != nil {
		return err
	}
	lock := p.imageLock(img.ID)
	if _, err := lock.TryRLockContext(ctx, pollInterval); err != nil {
		return err
	}
	defer lock.Close()
	if now, err := p.image(spec.ImageName); err != nil {
		return err
	} else if now.ID != img.ID || now.Digest != spec.Image {
		return fmt.Errorf("image %q has been deleted meanwhile", spec.ImageName)
	}
	return use()
}

// Delete implements catalog.Catalog. It refuses an image that has volumes.
func (p *Pool) Delete(ctx context.Context, name string) error {
	img, err := p.image(name)
	if err != nil {
		return err
	}
	lock := p.imageLock(img.ID)
	defer lock.Close()
	for locked := false; !locked; {
		locked, err = lock.TryLock()
		if err == nil {
			err = p.checkUnused(ctx, name) // also without the lock, so as not to wait for a commit only to refuse
		}
		if err != nil {
			return err
		}
		if !locked && !wake.Sleep(ctx, drainInterval) {
			return ctx.Err()
		}
	}
	err = p.update(func(c *contents) error {
		c.State.Images = slices.DeleteFunc(c.State.Images, func(other pool.Image) bool { return other.ID == img.ID })
		delete(c.Sources, img.ID)
		delete(c.SourceOptions, img.ID)
		delete(c.Uploaded, img.ID)
		c.addTombstone(img.ID)
		return nil
	})
	if err == nil {
		_ = os.Remove(lock.Path()) // another deletion may have
	}
	return err
}

func (p *Pool) checkUnused(ctx context.Context, name string) error {
	reports, err := p.PromptReports(ctx)
	if err != nil {
		return err
	}
	volumes, err := p.placedVolumes(reports)
	if at := slices.IndexFunc(volumes, func(v placedVolume) bool { return v.spec.ImageName == name }); at >= 0 {
		return fmt.Errorf("image %q is in use by volume %q", name, volumes[at].spec.ID)
	}
	return err
}

func (p *Pool) writeTombstone(id string) error {
	return p.update(func(c *contents) error {
		c.addTombstone(id)
		return nil
	})
}

// addTombstone withdraws the roots, which must be gathered after it.
func (c *contents) addTombstone(id string) {
	c.State.Tombstones, c.State.Roots = c.State.Tombstones.With(id), nil
}
