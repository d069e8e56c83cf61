package local

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/kube/catalog"
	"github.com/paceline-io/paceline/internal/node/upload"
	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/internal/pool"
)

var _ catalog.Catalog = (*Pool)(nil)

// importOnce makes an image, or mends one of that name that has lost chunks from a source with the same content.
func (p *Pool) importOnce(ctx context.Context, name, location string, options catalog.ImportOptions) (catalog.Image, error) {
	if err := pool.CheckName("an image", name); err != nil {
		return catalog.Image{}, err
	}
	_, err := p.reportsWithin(ctx, 0) // any one node shows that the pool runs
	if err == nil && !isURL(location) && location != catalog.StandardInput {
		location, err = filepath.Abs(location)
	}
	if err != nil {
		return catalog.Image{}, err
	}
	if img, err := p.image(name); err == nil {
		if reports, _ := p.Reports(ctx); damaged(img, reports) { // those that answer will do
			return describe(img, nil), p.repair(ctx, img, location, options)
		}
	}
	from := repairSourceOf(location, options)
	return p.makeImage(name, from, func(id string) (pool.Import, error) { return p.send(ctx, id, location, options) })
}

// send streams a source to the agents as the import of the given ID.
func (p *Pool) send(ctx context.Context, id, location string, options catalog.ImportOptions) (pool.Import, error) {
	src, err := p.openSource(ctx, location, options)
	if err != nil {
		return pool.Import{}, err
	}
	defer src.Close()

	credentials, err := p.credentials(pki.Identity{Role: pki.Importer, Name: id})
	if err != nil {
		return pool.Import{}, err
	}
	c, err := p.read()
	if err != nil {
		return pool.Import{}, err
	}
	result, err := upload.Send(ctx, c.receivers(), credentials, src)
	if err == nil && options.Warn != nil {
		for _, warning := range result.Info.Warnings {
			options.Warn(warning)
		}
	}
	return result.Import, err
}

func (p *Pool) checkNewImage(name string) error {
	c, err := p.read()
	if err != nil {
		return err
	}
	return c.checkNewImage(name)
}

func (c *contents) checkNewImage(name string) error {
	if _, exists := c.State.Image(Namespace, name); exists {
		return fmt.Errorf("there is already an image named %q", name)
	}
	return pool.CheckName("an image", name)
}

// makeImage runs an import, and gives it the name that makes it usable. One that fails gets a tombstone, which frees what it
// has stored.
func (p *Pool) makeImage(name string, from repairSource, store func(id string) (pool.Import, error)) (catalog.Image, error) {
	if err := p.checkNewImage(name); err != nil {
		return catalog.Image{}, err
	}
	id := rand.Text()
	imported, err := store(id)
	img := pool.Image{
		ID: id, Namespace: Namespace, Name: name,
		Digest: imported.Digest, VirtualBytes: imported.VirtualBytes, StoredBytes: imported.StoredBytes,
	}
	if err == nil {
		err = p.update(func(c *contents) error {
			if err := c.checkNewImage(name); err != nil {
				return err
			}
			c.addImage(img)
			c.Sources[id] = from.location
			if from.options != (sourceOptions{}) {
				c.SourceOptions[id] = from.options
			}
			return nil
		})
	}
	if err != nil {
		return catalog.Image{}, errors.Join(err, p.writeTombstone(id))
	}
	return describe(img, nil), nil
}

func describe(img pool.Image, reports []pool.Report) catalog.Image {
	state := catalog.Ready
	if damaged(img, reports) {
		state = chunksLost
	}
	return catalog.Image{Name: img.Name, Digest: img.Digest, VirtualBytes: img.VirtualBytes, StoredBytes: img.StoredBytes, State: state}
}

// find returns an image's place in the state.
func (c *contents) find(name string) (int, error) {
	at := slices.IndexFunc(c.State.Images, func(img pool.Image) bool { return img.Name == name })
	if at < 0 {
		return 0, fmt.Errorf("there is no image named %q", name)
	}
	return at, nil
}

func (p *Pool) image(name string) (pool.Image, error) {
	c, err := p.read()
	if err != nil {
		return pool.Image{}, err
	}
	at, err := c.find(name)
	if err != nil {
		return pool.Image{}, err
	}
	return c.State.Images[at], nil
}

// List implements catalog.Catalog.
func (p *Pool) List(ctx context.Context) ([]catalog.Image, error) {
	reports, _ := p.PromptReports(ctx) // a pool that is not running is listed too
	c, err := p.read()
	var images []catalog.Image
	for _, img := range c.State.Images {
		described := describe(img, reports)
		if described.State == catalog.Ready && c.State.Settings.ObjectStore.URL != "" && !c.inBucket(img, reports) {
			described.State = uploading
		}
		images = append(images, described)
	}
	slices.SortFunc(images, func(a, b catalog.Image) int { return strings.Compare(a.Name, b.Name) })
	return images, err
}

// Reset implements catalog.Catalog.
func (p *Pool) Reset(ctx context.Context, name string, caches, profiles bool) error {
	var wanted pool.Image
	err := p.update(func(c *contents) error {
		at, err := c.find(name)
		if err != nil {
			return err
		}
		img := &c.State.Images[at]
		if caches {
			img.Reset.Caches++
		}
		if profiles {
			img.Reset.Profiles++
		}
		wanted = *img
		return nil
	})
	if err != nil {
		return err
	}

	behind := func(r pool.Report) bool {
		got, known := r.Images[wanted.ID]
		return known && (got.Caches < wanted.Reset.Caches || got.Profiles < wanted.Reset.Profiles)
	}
	for {
		reports, err := p.Reports(ctx)
		if err != nil || !slices.ContainsFunc(reports, behind) {
			return err
		}
		if !wake.Sleep(ctx, pollInterval) {
			return errors.Join(errors.New("some nodes have yet to carry out the reset"), ctx.Err())
		}
	}
}
