package local

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"time"

	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/pool/archive"
)

const (
	// uploading is the State of an image that the nodes have, and the pool's bucket does not yet.
	uploading = "Uploading"
	// uploadPatience is how long a command waits for an upload that fails or that no agent takes on.
	uploadPatience = time.Minute
	uploadInterval = 100 * time.Millisecond
)

// openBucket takes the credentials from the environment, which the agents inherit from `local up`.
func openBucket(location bucket.Location) (bucket.Bucket, error) { return bucket.Open(location, nil) }

// chooseObjectStore returns the pool's bucket from now on. What is not given stays as it is remembered.
func chooseObjectStore(remembered, given bucket.Location) bucket.Location {
	if given.URL == "" {
		return remembered
	}
	if given.URL == remembered.URL {
		given.Endpoint, given.Region, given.CA = cmp.Or(given.Endpoint, remembered.Endpoint), cmp.Or(given.Region, remembered.Region), cmp.Or(given.CA, remembered.CA)
	}
	return given
}

// firstUse checks that a bucket answers, so that a mistake is not remembered, and returns the pools in it. Only here is a
// folder made: later its absence may mean that a disk is not mounted.
func firstUse(ctx context.Context, location bucket.Location) (bucket.Bucket, []archive.Pool, error) {
	b, err := openBucket(location)
	if err != nil {
		return nil, nil, err
	}
	if dir, ok := location.Folder(); ok {
		if err := os.MkdirAll(dir, 0o700); err != nil {
			return nil, nil, fmt.Errorf("the object store's folder: %w", err)
		}
	}
	pools, err := archive.Pools(ctx, b)
	if err != nil {
		return nil, nil, fmt.Errorf("the object store cannot be used: %w", err)
	}
	return b, pools, nil
}

// uploadOf sums up what the agents say of an image's way into a bucket, and reports whether any has taken it on.
func uploadOf(img pool.Image, location bucket.Location, reports []pool.Report) (sum pool.Upload, taken bool) {
	var trouble string // which may keep every agent from even starting
	for _, r := range reports {
		if r.ObjectStore.URL != location.URL || r.ObjectStore.Endpoint != location.Endpoint {
			continue
		}
		trouble = cmp.Or(trouble, r.ObjectStore.Error)
		for _, u := range r.ObjectStore.Uploads {
			if u.Origin == img.Stored().Origin {
				sum.Complete, sum.Percent = sum.Complete || u.Complete, max(sum.Percent, u.Percent)
				sum.Error, taken = cmp.Or(sum.Error, u.Error, r.ObjectStore.Error), true
			}
		}
	}
	if !taken {
		sum.Error = trouble
	}
	return sum, taken
}

// inBucket reports whether an image is known to be in the pool's bucket.
func (c *contents) inBucket(img pool.Image, reports []pool.Report) bool {
	if upload, taken := uploadOf(img, c.State.Settings.ObjectStore, reports); taken {
		return upload.Complete
	}
	return c.Uploaded[img.ID] // an agent that has just started has yet to look
}

// awaitUpload returns once the pool's bucket has an image, or at once if there is no bucket. warn may be nil.
func (p *Pool) awaitUpload(ctx context.Context, name string, warn func(string)) error {
	c, err := p.read()
	location := c.State.Settings.ObjectStore
	if err != nil || location.URL == "" {
		return err
	}
	if err := p.followUpload(ctx, name, location, warn); err != nil {
		return fmt.Errorf("image %q is on the nodes and can be used, but is not in %s yet: %w; the agents keep trying, and `image list` shows it as %s until then",
			name, location.URL, err, uploading)
	}
	return nil
}

func (p *Pool) followUpload(ctx context.Context, name string, location bucket.Location, warn func(string)) error {
	var furthest int
	var cause string
	for alive := time.Now(); ; {
		img, err := p.image(name)
		if err != nil {
			return err
		}
		reports, err := p.reportsWithin(ctx, straggling/4)
		if err != nil {
			return err
		}
		upload, taken := uploadOf(img, location, reports)
		if upload.Complete {
			_ = p.noteUploads(reports) // or else `local up` does
			return nil
		}
		if upload.Error != "" && cause == "" && warn != nil {
			warn("waiting for the object store: " + upload.Error)
		}
		if upload.Percent > furthest {
			furthest, cause, alive = upload.Percent, "", time.Now()
		}
		if cause = cmp.Or(upload.Error, cause); taken && cause == "" {
			alive = time.Now() // it is slow, and has not failed
		}
		if time.Since(alive) > uploadPatience {
			return errors.New(cmp.Or(cause, "no agent has taken it on"))
		}
		if !wake.Sleep(ctx, uploadInterval) {
			return ctx.Err()
		}
	}
}

// noteUploads remembers which images the agents have in the bucket, for the times when they do not say.
func (p *Pool) noteUploads(reports []pool.Report) error {
	return p.update(func(c *contents) error {
		result := errUnchanged
		for _, img := range c.State.Images {
			if now := c.inBucket(img, reports); now != c.Uploaded[img.ID] {
				c.Uploaded[img.ID], result = now, nil
			}
		}
		return result
	})
}

// awaitUploads waits for all images, and gives up with a warning.
func (p *Pool) awaitUploads(ctx context.Context) {
	c, _ := p.read() // the agents complain of that
	for _, img := range slices.DeleteFunc(c.State.Images, func(img pool.Image) bool { return c.Uploaded[img.ID] }) {
		slog.Info("Putting an image in the object store", "image", img.Name)
		if err := p.awaitUpload(ctx, img.Name, nil); err != nil {
			slog.Warn("Not waiting for the object store any longer", "error", err)
			return
		}
	}
}
