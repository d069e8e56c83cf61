package objectstore

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/paceline-io/paceline/internal/base/retry"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/pool/archive"
)

const (
	// uploadLimit bounds the images that a node uploads at once, each of which holds a pack in memory.
	uploadLimit = 3
	// An image that is not in the bucket yet is looked for after firstLook, and then at least every longestLook.
	firstLook, longestLook = 250 * time.Millisecond, 10 * time.Second
	// longestAudit bounds the time until the bucket is listed again, to find what it has lost.
	longestAudit = time.Hour
)

// uploads is the node's account of the images that it may have to upload.
type uploads struct {
	// Only Upload uses these.
	roster   roster
	listedAt time.Time
	changed  time.Time // when an image was last added

	mu     sync.Mutex
	images map[string]*upload // by origin
	slots  chan struct{}
}

type upload struct {
	complete bool
	job      *archive.Upload // nil unless the node has taken the image on
	cancel   context.CancelFunc
	err      error
}

func (u *uploads) report() (list []pool.Upload) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for _, origin := range slices.Sorted(maps.Keys(u.images)) {
		switch up := u.images[origin]; {
		case up.complete:
			list = append(list, pool.Upload{Origin: origin, Complete: true, Percent: 100})
		case up.job != nil:
			entry := pool.Upload{Origin: origin, Percent: up.job.Percent()}
			if up.err != nil {
				entry.Error = up.err.Error()
			}
			list = append(list, entry)
		}
	}
	return list
}

func (s *Store) auditInterval() time.Duration {
	if scrub := s.config.Members.State().Settings.ScrubInterval; scrub > 0 {
		return min(scrub, longestAudit)
	}
	return longestAudit
}

// Upload starts the uploads that fall to this node, and returns when it should be called again.
func (s *Store) Upload(ctx context.Context) (time.Duration, error) {
	c := s.current.Load()
	if c == nil {
		return longestAudit, nil
	}
	ctx, cancel := c.within(ctx)
	defer cancel()
	u, images, earlier := &c.uploads, map[string]pool.StoredImage{}, map[string][]string{}
	for _, img := range s.config.Images.Page().Live() {
		if nodes, comes := s.before(img.Origin); comes || u.running(img.Origin) {
			images[img.Origin], earlier[img.Origin] = img, nodes
		}
	}
	waiting := u.follow(images)
	if len(images) == 0 || len(waiting) == 0 && time.Since(u.listedAt) < s.auditInterval() {
		return s.auditInterval(), nil
	}

	// The others are asked first, so that an upload which one of them ends meanwhile is found.
	u.roster.newRound()
	left := map[string]bool{}
	for _, origin := range waiting {
		left[origin] = u.roster.anyAble(ctx, s, earlier[origin])
	}
	idle := u.idle()
	found, err := c.archive.ImagesOf(ctx, func(origin string) bool { return slices.Contains(idle, origin) })
	if err == nil {
		u.listedAt = time.Now()
	}

	u.mu.Lock()
	defer u.mu.Unlock()
	next := s.auditInterval()
	for _, origin := range idle {
		up := u.images[origin]
		if up == nil || up.job != nil || err != nil { // the collector has started it meanwhile
			continue
		}
		up.complete = slices.ContainsFunc(found, func(img pool.StoredImage) bool { return img.Origin == origin && img.Digest == images[origin].Digest })
		if isLeft, asked := left[origin]; !up.complete && asked && !isLeft {
			s.start(c, images[origin], up)
		} else if !up.complete {
			next = min(max(firstLook, time.Since(u.changed)/4), longestLook)
		}
	}
	return next, err
}

func (u *uploads) running(origin string) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.images[origin] != nil && u.images[origin].job != nil
}

// follow makes these the images of the account. It returns those that are neither complete nor being uploaded here.
func (u *uploads) follow(images map[string]pool.StoredImage) (waiting []string) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for origin, up := range u.images {
		if _, stays := images[origin]; !stays {
			if delete(u.images, origin); up.job != nil {
				up.cancel()
			}
		}
	}
	for origin := range images {
		if u.images[origin] == nil {
			u.changed = time.Now()
		}
		if up := u.entry(origin); !up.complete && up.job == nil {
			waiting = append(waiting, origin)
		}
	}
	return waiting
}

// entry returns an image's account, which it opens if need be. The caller holds mu.
func (u *uploads) entry(origin string) *upload {
	if u.images == nil {
		u.images, u.slots = map[string]*upload{}, make(chan struct{}, uploadLimit)
	}
	if u.images[origin] == nil {
		u.images[origin] = &upload{}
	}
	return u.images[origin]
}

// idle returns the origins that the node is not uploading.
func (u *uploads) idle() (origins []string) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for origin, up := range u.images {
		if up.job == nil {
			origins = append(origins, origin)
		}
	}
	return origins
}

// restore uploads an image again of which the bucket has lost a part.
func (s *Store) restore(c *connection, img pool.StoredImage) {
	c.uploads.mu.Lock()
	defer c.uploads.mu.Unlock()
	if up := c.uploads.entry(img.Origin); up.job == nil {
		s.config.Log.Warn("The object store has lost a part of an image", "image", img.Namespace+"/"+img.Name)
		s.start(c, img, up)
	}
}

func (s *Store) newUpload(c *connection, img pool.StoredImage) *archive.Upload {
	return c.archive.NewUpload(img, archive.Source{Page: s.config.Fetcher.ManifestPage, Stored: s.config.Fetcher.GetEncoded})
}

// start uploads an image until that succeeds or the image is deleted. The caller holds the uploads' mu.
func (s *Store) start(c *connection, img pool.StoredImage, up *upload) {
	ctx, cancel := context.WithCancel(c.life)
	job, u := s.newUpload(c, img), &c.uploads
	*up = upload{job: job, cancel: cancel}
	attempt := func() error {
		select {
		case u.slots <- struct{}{}:
			defer func() { <-u.slots }()
			return job.Run(ctx)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	s.work.Go(func() {
		defer cancel()
		for pauses := retry.Jittered(firstLook, longestLook); ; {
			err := attempt()
			u.mu.Lock()
			if up.err = err; err == nil {
				*up = upload{complete: true}
			}
			u.mu.Unlock()
			if err == nil || !wake.Sleep(ctx, pauses.NextBackOff()) {
				c.collector.due.Store(true) // an attempt may have left something behind
				s.CollectDue.Send()
				return
			}
		}
	})
}
