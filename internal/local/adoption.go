package local

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"slices"

	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/pool/archive"
	"github.com/paceline-io/paceline/internal/rpc/wire"
)

// Options are those of `local up` beside the nodes.
type Options struct {
	// ObjectStore is the pool's bucket from now on. Without it, the pool keeps the one that it has.
	ObjectStore bucket.Location
	// PoolID makes a new pool the one of that ID in the bucket, whose folder is lost. Otherwise a new pool copies the images
	// of the bucket's latest pool, unless NoAdoption is set. That also ends an adoption that was cut short.
	PoolID     string
	NoAdoption bool
}

// objectStorePlan is what a start changes about the pool's bucket.
type objectStorePlan struct {
	location bucket.Location
	// added means that the pool has not used this URL on this server before.
	added bool
	// from is the pool that a new one starts from. With inPlace it takes that pool's identity, and these images.
	from    archive.Pool
	inPlace bool
	images  []pool.StoredImage
}

// planObjectStore asks the bucket only if it is new to the pool, so that a pool starts while its bucket is away.
func (p *Pool) planObjectStore(ctx context.Context, options Options) (plan objectStorePlan, _ error) {
	c, err := p.read()
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return plan, err
	}
	remembered, isNew := c.State.Settings.ObjectStore, c.Nodes == 0
	plan.location = chooseObjectStore(remembered, options.ObjectStore)
	plan.added = plan.location.URL != remembered.URL || plan.location.Endpoint != remembered.Endpoint
	switch {
	case options.PoolID != "" && !isNew && options.PoolID != c.State.Layout.PoolID:
		return plan, fmt.Errorf("%s has pool %s, and only an empty folder can take the ID of another", p.dir, c.State.Layout.PoolID)
	case options.PoolID != "" && plan.location.URL == "":
		return plan, errors.New("a pool's ID can be taken only from an object store")
	case plan.location == remembered:
		return plan, nil
	}

	b, pools, err := firstUse(ctx, plan.location)
	if err != nil || !isNew {
		return plan, err
	}
	if options.PoolID == "" {
		if len(pools) > 0 && !options.NoAdoption {
			plan.from = pools[len(pools)-1]
		}
		return plan, nil
	}
	at := slices.IndexFunc(pools, func(other archive.Pool) bool { return other.ID == options.PoolID })
	if at < 0 {
		return plan, fmt.Errorf("%s has no pool %q: `paceline object-store list` shows those that it has", plan.location.URL, options.PoolID)
	}
	plan.from, plan.inPlace = pools[at], true
	plan.images, err = archive.Open(b, options.PoolID).Images(ctx)
	if slices.ContainsFunc(plan.images, func(img pool.StoredImage) bool { return img.Namespace != Namespace }) {
		return plan, fmt.Errorf("pool %s is a cluster's: a local pool can copy its images, but not take its place", options.PoolID)
	}
	return plan, err
}

// apply must precede the pool's first layout.
func (plan objectStorePlan) apply(c *contents) {
	c.State.Settings.ObjectStore = plan.location
	if c.Adopting != nil && c.Adopting.Bucket.URL == plan.location.URL {
		c.Adopting.Bucket = plan.location // whose endpoint may have changed
	}
	if plan.added {
		clear(c.Uploaded)
	}
	if plan.from.ID == "" {
		return
	}
	c.State.Settings.ChunkSize = plan.from.ChunkSize
	if !plan.inPlace {
		c.Adopting = &adoption{Bucket: plan.location, PoolID: plan.from.ID}
		return
	}
	c.State.Layout = pool.NewLayout(plan.from.ID)
	for i, name := range localNames(plan.images) {
		img := plan.images[i]
		c.addImage(pool.Image{
			ID: img.Origin, Namespace: Namespace, Name: name, Source: img.Source,
			Digest: img.Digest, VirtualBytes: img.VirtualBytes, StoredBytes: img.StoredBytes,
		})
		c.Uploaded[img.Origin] = true
	}
}

// localNames gives images their own names. Those that share one, as in a cluster's namespaces, get their origins appended.
func localNames(images []pool.StoredImage) (names []string) {
	uses := map[string]int{}
	for _, img := range images {
		uses[img.Name]++
	}
	for _, img := range images {
		name := img.Name
		if uses[name] > 1 || pool.CheckName("an image", name) != nil {
			name = fmt.Sprintf("%.80s-%.40s", name, img.Origin)
		}
		names = append(names, name)
	}
	return names
}

// adoption names the pool whose images a new pool has yet to copy.
type adoption struct {
	Bucket bucket.Location `json:"bucket"`
	PoolID string          `json:"poolID"`
}

// adopt copies the images that the pool does not have yet, so it carries on where an earlier start has stopped.
func (p *Pool) adopt(ctx context.Context, from adoption) error {
	b, err := openBucket(from.Bucket)
	if err != nil {
		return err
	}
	images, err := archive.Open(b, from.PoolID).Images(ctx)
	if err != nil {
		return err
	}
	slog.Info("Adopting the images of the latest pool in the object store", "pool", from.PoolID, "images", len(images))
	for i, name := range localNames(images) {
		if _, err := p.image(name); err == nil {
			continue
		}
		img := images[i]
		wanted := pool.Adoption{Bucket: from.Bucket, PoolID: from.PoolID, Namespace: img.Namespace, Name: img.Name, Digest: img.Digest, Into: Namespace}
		_, err := p.makeImage(name, repairSource{}, func(id string) (pool.Import, error) { return p.adoptImage(ctx, id, wanted) })
		if err != nil {
			return fmt.Errorf("image %q: %w", name, err)
		}
		slog.Info("Adopted an image", "image", name)
	}
	return p.update(func(c *contents) error {
		c.Adopting = nil
		return nil
	})
}

func (p *Pool) adoptImage(ctx context.Context, id string, from pool.Adoption) (result pool.Import, _ error) {
	text, err := json.Marshal(from)
	if err != nil {
		return result, err
	}
	err = p.call(ctx, 0, func(c *nodeClient) error {
		response, err := c.Adopt(ctx, &wire.AdoptRequest{ImageId: id, Adoption: text})
		if err != nil {
			return err
		}
		return json.Unmarshal(response.GetImport(), &result)
	})
	return result, err
}

// catchUpWithBucket is what a pool does before it is ready: it adopts, and fills a bucket that is new to it.
func (p *Pool) catchUpWithBucket(ctx context.Context, added bool) error {
	c, err := p.read()
	if err != nil {
		return err
	}
	if c.Adopting != nil {
		if err := p.adopt(ctx, *c.Adopting); err != nil {
			return fmt.Errorf("adopting the images of pool %s: %w; start the pool again to carry on, or with --adopt=false to do without the rest", c.Adopting.PoolID, err)
		}
	}
	if added || c.Adopting != nil {
		p.awaitUploads(ctx)
	}
	return ctx.Err()
}
