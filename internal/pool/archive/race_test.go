package archive

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/testenv"
)

// race is uploaders and collectors on one bucket. Requests take any time, and some fail and take effect later.
type race struct {
	objects bucket.Memory
	late    sync.WaitGroup

	mu      sync.Mutex
	random  *rand.Rand
	deleted map[string]bool
}

func (r *race) draw(n int) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.random.IntN(n)
}

func (r *race) pause() {
	time.Sleep([]time.Duration{1, 1, 1, 3, 3, 10, 10, 300}[r.draw(8)] * time.Duration(1+r.draw(1000)) * time.Microsecond)
}

func (r *race) isDeleted(origin string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.deleted[origin]
}

func (r *race) bucket() bucket.Bucket {
	return hooked{Memory: &r.objects, around: func(method, _ string, request func() error) error {
		if r.pause(); (method == "PUT" || method == "DELETE") && r.draw(40) == 0 {
			r.late.Go(func() {
				time.Sleep(time.Duration(r.draw(3000)) * time.Millisecond)
				_ = request()
			})
			return errors.New("no answer")
		}
		defer r.pause()
		return request()
	}}
}

// Each image shares chunks with those before it, is uploaded by two nodes at once, and is deleted while the next ones are
// being uploaded. Two collectors run all the time.
func TestUploadsAndCollectionsRace(t *testing.T) {
	for seed := range uint64(12) {
		testenv.InVirtualTime(t, func(t *testing.T) {
			r, n := &race{random: rand.New(rand.NewPCG(seed, 1)), deleted: map[string]bool{}}, nodes{}
			var images []pool.StoredImage
			contents := map[string][]int{}
			for i := range 8 {
				origin := fmt.Sprint("image-", i)
				contents[origin] = span(1+7*i, 30+7*i)
				images = append(images, n.add(t, origin, contents[origin]))
			}
			ctx, stop := context.WithCancel(t.Context())
			var uploads, others sync.WaitGroup
			for range 2 {
				others.Go(func() {
					for a := open(r.bucket()); ctx.Err() == nil; r.pause() {
						c, _ := a.Collect(ctx, r.isDeleted) // it is tried again
						for _, img := range c.Repack {
							_ = a.NewUpload(img, n.source()).Run(ctx) // likewise
						}
					}
				})
			}
			stored := map[string]bool{} // guarded by r.mu
			verify := func() {          // in no time, so that nothing changes meanwhile
				for _, img := range images {
					r.mu.Lock()
					due := stored[img.Origin] && !r.deleted[img.Origin]
					r.mu.Unlock()
					if !due {
						continue
					}
					if err := check(t.Context(), &r.objects, img.Origin, contents[img.Origin]); err != nil && !r.isDeleted(img.Origin) {
						t.Errorf("seed %d: %v", seed, err)
					}
				}
			}
			for i, img := range images {
				for range 2 {
					uploads.Go(func() {
						upload := open(r.bucket()).NewUpload(img, n.source())
						for upload.Run(ctx) != nil {
							if r.isDeleted(img.Origin) {
								return
							}
						}
						r.mu.Lock()
						defer r.mu.Unlock()
						stored[img.Origin] = true
					})
				}
				time.Sleep(time.Duration(r.draw(1500))*time.Millisecond + 1) // no request ends at such an instant
				if i > 0 {
					r.mu.Lock()
					r.deleted[images[i-1].Origin] = true
					r.mu.Unlock()
				}
				for range 3 {
					time.Sleep(time.Duration(r.draw(1000)) * time.Millisecond)
					verify()
				}
			}
			uploads.Wait()
			stop()
			others.Wait()
			r.late.Wait()
			verify()

			tidy(t, &r.objects, n, r.isDeleted)
			verify()
			r.deleted[images[len(images)-1].Origin] = true
			tidy(t, &r.objects, n, r.isDeleted)
			if keys, _ := keysBelow(t, &r.objects, ""); len(keys) > 0 {
				t.Errorf("seed %d: these are left: %q", seed, keys)
			}
		})
	}
}
