package objectstore

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/paceline-io/paceline/agent/internal/imageindex"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/pool/archive"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	// collectorWork is the work whose key picks the node that collects.
	collectorWork = "collector"
	// standbyInterval is how often the nodes after that one ask whether it is still there.
	standbyInterval = 30 * time.Second
	// collectorRest times the length of a collection passes before the next, up to longestRest.
	collectorRest = 4
	longestRest   = 5 * time.Minute
)

// collector is the state of the one node that lists the bucket, learns its images, and deletes from it.
type collector struct {
	contents atomic.Pointer[pool.BucketContents]
	due      atomic.Bool

	// Only Collect uses these.
	roster      roster
	subject     image.Digest // what the last collection followed from
	changed     time.Time    // when that last changed
	again, rest time.Time    // when the next is due at the latest, and at the earliest
	settled     bool
	awaitedBy   map[string][]image.Digest
	overdue     error                      // why the last collection left deleted images, if that has gone on for long
	repacks     map[string]*archive.Upload // those that have failed, by origin, with the packs that they have written
}

// Collect does the collector's work if that falls to this node, and returns when it should be called again.
func (s *Store) Collect(ctx context.Context) (time.Duration, error) {
	c := s.current.Load()
	if c == nil {
		return longestAudit, nil
	}
	ctx, cancel := c.within(ctx)
	defer cancel()
	k, page := &c.collector, s.config.Images.Page()
	deleted, graceLeft := page.Expired(s.config.Members.State().Settings.DeletionGrace)
	subject := image.Sum(fmt.Appendf(nil, "%s %q %v", s.view(), slices.Sorted(maps.Keys(deleted)), page.Roots))
	if subject != k.subject {
		k.subject, k.changed, k.again = subject, time.Now(), time.Time{}
	}
	if k.due.Swap(false) {
		k.again = time.Time{}
	}
	earlier, comes := s.before(collectorWork)
	next := graceLeft
	if len(earlier) > 0 {
		next = min(next, standbyInterval, max(unablePatience, time.Since(k.changed)))
	}
	if k.roster.newRound(); !comes || k.roster.anyAble(ctx, s, earlier) {
		k.contents.Store(nil)
		k.again = time.Time{}
		return next, nil
	}
	if wait := max(time.Until(k.again), time.Until(k.rest)); wait > 0 {
		return min(wait, next), k.overdue
	}

	began := time.Now()
	settled, err := s.collect(ctx, c, page, deleted)
	if err != nil {
		return 0, err
	}
	if k.settled && !settled {
		k.changed = time.Now()
	}
	pause := s.auditInterval()
	if k.settled = settled; !settled {
		pause = min(pause, max(firstLook, time.Since(k.changed)/2))
	}
	k.again, k.rest = time.Now().Add(pause), time.Now().Add(min(collectorRest*time.Since(began), longestRest))
	return min(pause, next), k.overdue
}

// collect reports whether it has left nothing to wait for.
func (s *Store) collect(ctx context.Context, c *connection, page *imageindex.Page, deleted map[string]bool) (settled bool, _ error) {
	if err := c.archive.Register(ctx, s.config.Members.State().Settings.ChunkSize); err != nil {
		return false, err
	}
	stored, err := c.archive.Images(ctx)
	if err != nil {
		return false, err
	}
	// So a pool that has lost its nodes and its control plane finds its images.
	if err := s.config.Images.Learn(ctx, stored); err != nil {
		return false, err
	}
	held, missing := c.collector.holdBack(page, stored, deleted)
	going := func(origin string) bool { return deleted[origin] && page.Roots != nil && held[origin] == "" }

	collection, err := c.archive.Collect(ctx, going)
	if err != nil {
		return false, err
	}
	c.collector.contents.Store(&collection.Contents)
	for _, img := range collection.Damaged {
		if !page.Deleted(img.Origin) {
			s.restore(c, img)
		}
	}
	err = s.repack(ctx, c, collection.Repack)
	if len(collection.Repack) > 0 {
		c.collector.changed = time.Now()
	}
	var errs []error
	for _, origin := range slices.Sorted(maps.Keys(held)) {
		if !c.collector.settled && time.Since(c.collector.changed) > longestRest {
			errs = append(errs, fmt.Errorf("deleted image %s stays in the bucket, since %s", origin, held[origin]))
		}
	}
	c.collector.overdue = errors.Join(errs...)
	return len(held)+missing+len(collection.Repack)+len(collection.Damaged) == 0, err
}

// repack uploads images again one by one, so that each finds the packs of those before it.
func (s *Store) repack(ctx context.Context, c *connection, images []pool.StoredImage) error {
	var errs []error
	failed := map[string]*archive.Upload{}
	for _, img := range images {
		job := c.collector.repacks[img.Origin]
		if job == nil {
			job = s.newUpload(c, img)
		}
		if err := job.Run(ctx); err != nil {
			failed[img.Origin], errs = job, append(errs, fmt.Errorf("repacking image %s/%s: %w", img.Namespace, img.Name, err))
		}
	}
	c.collector.repacks = failed
	return errors.Join(errs...)
}

// holdBack says why some deleted images must stay for now, and counts the images that the bucket lacks. A volume may
// still read a deleted image. And an image that is not in the bucket yet may share chunks with it which no node has.
func (k *collector) holdBack(page *imageindex.Page, stored []pool.StoredImage, deleted map[string]bool) (held map[string]string, missing int) {
	needed, there, stays := map[image.Digest]string{}, map[image.Digest]bool{}, map[image.Digest]bool{}
	if page.Roots != nil {
		for _, digest := range page.Roots.Digests {
			needed[digest] = digest.String()
		}
	}
	for _, img := range page.Live() {
		needed[img.Digest] = img.Namespace + "/" + img.Name
		if !slices.ContainsFunc(stored, func(other pool.StoredImage) bool { return other.Origin == img.Origin }) {
			missing++
		}
	}
	for _, img := range stored {
		there[img.Digest], stays[img.Digest] = true, stays[img.Digest] || !page.Deleted(img.Origin)
	}

	held = map[string]string{}
	awaitedBy := map[string][]image.Digest{}
	for _, img := range stored {
		if !deleted[img.Origin] || page.Roots == nil {
			continue
		}
		// Images that come later are not waited for, or a busy pool would never delete any.
		awaited, known := k.awaitedBy[img.Origin]
		if !known {
			awaited = slices.Collect(maps.Keys(needed))
		}
		awaitedBy[img.Origin] = slices.DeleteFunc(awaited, func(d image.Digest) bool { return needed[d] == "" || there[d] })
		if len(awaitedBy[img.Origin]) > 0 {
			held[img.Origin] = fmt.Sprintf("image %s is not there yet", needed[awaitedBy[img.Origin][0]])
		} else if needed[img.Digest] != "" && !stays[img.Digest] {
			held[img.Origin] = "it is still in use"
		}
	}
	k.awaitedBy = awaitedBy
	return held, missing
}
