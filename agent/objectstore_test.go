package agent_test

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/pool/archive"
	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/image"
)

// uploaded reports whether an agent says that the bucket has an image.
func (p *testPool) uploaded(origin string) bool {
	for _, a := range p.agents {
		if a != nil && slices.Contains(a.Report().ObjectStore.Uploads, pool.Upload{Origin: origin, Complete: true, Percent: 100}) {
			return true
		}
	}
	return false
}

// expectInBucket reads an image from the bucket alone.
func (p *testPool) expectInBucket(b *faultyBucket, origin string, want []byte) {
	p.Helper()
	got := make([]byte, len(want))
	p.ok(archive.Open(&b.Memory, p.state.Layout.PoolID).ReadImage(p.Context(), origin, func(index int64, digest image.Digest, stored []byte) error {
		plain, err := image.Decode(digest, stored)
		copy(got[index*chunkSize:], plain)
		return err
	}))
	if !bytes.Equal(got, want) || !p.uploaded(origin) {
		p.Fatalf("the bucket has other bytes for %s, or no agent reports it", origin)
	}
}

// wipeAll starts every node on an empty disk, with no state yet.
func (p *testPool) wipeAll() {
	for node := range p.agents {
		p.stop(node)
	}
	for node := range p.agents {
		p.disks[node] = disk.NewMemory()
		p.start(node)
	}
}

// commitChange makes an image of another with its first chunks replaced, and returns its content.
func (p *testPool) commitChange(node int, id string, base image.Digest, data, change []byte) []byte {
	p.Helper()
	v := p.create(node, pool.VolumeSpec{ID: "changed", Image: base})
	p.ok(v.WriteAt(p.Context(), change, 0))
	result, err := p.agents[node].CommitVolume(p.Context(), "changed", id)
	p.ok(err)
	p.ok(p.agents[node].DeleteVolume(p.Context(), "changed"))
	p.state.Images = append(p.state.Images, pool.Image{ID: id, Namespace: "ns", Name: id, Digest: result.Digest})
	p.apply()
	return slices.Concat(change, data[len(change):])
}

// learn boots an instance, so that the image has a profile.
func (p *testPool) learn(node int, digest image.Digest, data []byte) {
	p.Helper()
	p.expectContent(p.create(node, pool.VolumeSpec{ID: "learner", Image: digest, Namespace: "ns", Prefetch: pool.DefaultPrefetch()}), data)
	p.ok(p.agents[node].VolumeReady("learner"))
	p.settle()
	p.ok(p.agents[node].DeleteVolume(p.Context(), "learner"))
}

func (p *testPool) expectPrefetch(node int, digest image.Digest, namespace string) {
	p.Helper()
	if p.prefetchedWhenIdle(node, digest, namespace) == 0 {
		p.Error("nothing was prefetched")
	}
}

// prefetchedWhenIdle counts the chunks that are prefetched for a volume which reads nothing.
func (p *testPool) prefetchedWhenIdle(node int, digest image.Digest, namespace string) int64 {
	p.Helper()
	p.create(node, pool.VolumeSpec{ID: "idle", Image: digest, Namespace: namespace, Prefetch: pool.DefaultPrefetch()})
	time.Sleep(5 * time.Second)
	p.ok(p.agents[node].VolumeReady("idle"))
	boot := p.agents[node].Report().Volumes[0].Boot
	p.ok(p.agents[node].DeleteVolume(p.Context(), "idle"))
	return boot.Prefetched
}

func (p *testPool) expectNoTrouble() {
	p.Helper()
	for node, a := range p.agents {
		if a == nil {
			continue
		}
		if r := a.Report(); len(r.Troubles)+len(r.Losses) > 0 || r.ObjectStore.Error != "" {
			p.Errorf("node %d reports %+v, %+v and %q", node, r.Troubles, r.Losses, r.ObjectStore.Error)
		}
	}
}

func TestWipedPoolComesBackFromTheBucket(t *testing.T) {
	inPool(t, 5, func(p *testPool) {
		data := content(1, 200)
		digest := p.importImage(data)
		p.learn(1, digest, data)
		b := p.addBucket() // to a running pool
		p.settle()
		_, alone := b.objects("pool/packs/")
		committed := p.commitChange(2, "commit", digest, data, content(2, 10)[:10*chunkSize])
		p.settle()
		if _, both := b.objects("pool/packs/"); alone > int64(len(data)) || both-alone > 14*chunkSize {
			p.Errorf("an image of %d bytes takes %d, and a change of 8 chunks %d more", len(data), alone, both-alone)
		}

		p.wipeAll()
		p.apply()
		var readers sync.WaitGroup
		for node := range p.agents {
			readers.Go(func() { p.expectImage(node, p.state.Images[1].Digest, committed) })
		}
		readers.Wait()
		p.expectPrefetch(3, digest, "ns")
		p.settle()
		p.expectCopies(data)
		p.expectCopies(committed)
		if most := b.mostReads(); most > 2 {
			p.Errorf("the bucket was asked for a chunk %d times", most)
		}
		p.expectNoTrouble()

		// Now the control plane is lost as well.
		known := []pool.StoredImage{p.state.Images[1].Stored(), p.state.Images[0].Stored()}
		p.wipeAll()
		p.state.Images = nil
		p.apply()
		p.settle()
		var unclaimed []pool.StoredImage
		for _, a := range p.agents {
			if report := a.Report(); report.ObjectStore.Contents != nil {
				unclaimed = append(unclaimed, report.Unclaimed...)
			}
		}
		if !slices.Equal(unclaimed, known) {
			p.Errorf("the collector finds %+v", unclaimed)
		}
		p.expectImage(4, digest, data)
	})
}

func TestResetProfileDoesNotComeBackFromTheBucket(t *testing.T) {
	inPool(t, 3, func(p *testPool) {
		p.addBucket()
		data := content(1, 50)
		digest := p.importImage(data)
		p.reset(pool.Reset{Profiles: 1})
		p.learn(1, digest, data)
		p.reset(pool.Reset{Profiles: -1, Caches: 1})
		if n := p.prefetchedWhenIdle(2, digest, "ns"); n > 0 {
			p.Errorf("%d chunks were prefetched", n)
		}
	})
}

func TestNodesGoOnWhileTheBucketIsAway(t *testing.T) {
	for _, stalls := range []bool{false, true} {
		inPool(t, 4, func(p *testPool) {
			b, data, later := p.addBucket(), content(1, 100), content(2, 100)
			digest := p.importImage(data)
			p.settle()
			b.away.Store(true)
			b.stalled.Store(stalls)

			began := time.Now()
			laterDigest := p.importImage(later)
			p.stop(0)
			p.expectImage(1, digest, data)
			p.expectImage(2, laterDigest, later)
			if took := time.Since(began); took > time.Second {
				p.Errorf("imports and reads waited for %v", took)
			}
			p.start(0)
			p.resize(1, 1, 1, 1, 1)
			p.awaitBalance()
			p.outlastGrace()
			p.expectCopies(later)
			if p.uploaded("image-1") {
				p.Error("an image is reported in a bucket that is away")
			}
			if !slices.ContainsFunc([]int{0, 1, 2, 3, 4}, func(node int) bool { return p.agents[node].Report().ObjectStore.Error == errBucketAway.Error() }) {
				p.Error("no agent reports the bucket")
			}

			b.away.Store(false)
			b.stalled.Store(false)
			p.outlastGrace()
			p.expectInBucket(b, "image-1", later)
			p.expectNoTrouble()
		})
	}
}

func TestChunkIsNotLostWhileTheBucketIsAway(t *testing.T) {
	inPool(t, 3, func(p *testPool) {
		b, data := p.addBucket(), content(1, 20)
		digest := p.importImage(data)
		p.settle()
		p.wipeAll()
		b.away.Store(true)
		p.apply()
		time.AfterFunc(time.Minute, func() {
			for node, a := range p.agents {
				if losses := a.Report().Losses; len(losses) > 0 {
					p.Errorf("node %d reports %+v", node, losses)
				}
			}
			b.away.Store(false)
		})
		p.expectImage(0, digest, data) // which waits
	})
}

func TestBucketStandsInForAbsentOwners(t *testing.T) {
	inPool(t, 4, func(p *testPool) {
		p.addBucket()
		data := content(1, 100)
		digest := p.importImage(data)
		p.settle()
		compute := p.addComputeNode()
		p.stop(0)
		p.stop(1)
		p.expectImage(2, digest, data)
		p.stop(2)
		p.stop(3)
		p.expectImage(compute, digest, data)
		if used := p.agents[compute].Report().UsedBytes; used > 0 {
			p.Errorf("a compute node stores %d bytes", used)
		}
	})
}

func TestDeletionFreesAnImagesShareOfTheBucket(t *testing.T) {
	inPool(t, 4, func(p *testPool) {
		b, data := p.addBucket(), content(1, 200)
		digest := p.importImage(data)
		p.learn(1, digest, data)
		committed := p.commitChange(2, "commit", digest, data, content(2, 100)[:100*chunkSize])
		p.settle()
		_, before := b.objects("pool/packs/")
		if profiles, _ := b.objects("pool/profiles/"); len(profiles) != 1 {
			p.Errorf("the profiles are %+v", profiles)
		}

		p.deleteImage("image-0")
		time.Sleep(p.state.Settings.DeletionGrace - time.Second)
		if _, now := b.objects("pool/packs/"); now != before {
			p.Error("the grace was not kept")
		}
		p.outlastGrace()
		if _, after := b.objects("pool/packs/"); before-after < 80*chunkSize {
			p.Errorf("the packs went from %d to %d bytes", before, after)
		}
		p.expectInBucket(b, "commit", committed)

		p.deleteImage("commit")
		p.outlastGrace()
		if left, _ := b.objects("pool/"); len(left) > 0 {
			p.Errorf("with no image left, the bucket has %+v", left)
		}
		p.expectNoTrouble()
	})
}

// The commit's unchanged chunks are only in the packs of an image that is deleted before the commit is uploaded.
func TestDeletedImageStaysForACommitThatIsNotInTheBucketYet(t *testing.T) {
	inPool(t, 3, func(p *testPool) {
		b, data := p.addBucket(), content(1, 50)
		digest := p.importImage(data)
		p.settle()
		change := content(2, 1)[:chunkSize]
		p.ok(p.create(0, pool.VolumeSpec{ID: "v", Image: digest}).WriteAt(p.Context(), change, 0))
		result, err := p.agents[0].CommitVolume(p.Context(), "v", "commit")
		p.ok(err)
		p.ok(p.agents[0].DeleteVolume(p.Context(), "v"))
		p.deleteImage("image-0")
		eachChunk(data, func(_ int64, digest image.Digest, _ []byte) {
			for _, files := range p.disks {
				_ = files.Remove(chunkFile(digest)) // two of them have it
			}
		})
		p.outlastGrace()

		p.state.Images = []pool.Image{{ID: "commit", Digest: result.Digest}}
		p.apply()
		p.outlastGrace()
		p.expectInBucket(b, "commit", slices.Concat(change, data[chunkSize:]))
		if left, _ := b.objects("pool/images/image-0/"); len(left) > 0 {
			p.Errorf("the deleted image still has %+v", left)
		}
	})
}

func TestWhatTheBucketLosesIsUploadedAgain(t *testing.T) {
	for _, part := range []string{"/packs/", ".root", ".index", ".entries", "pool/"} {
		inPool(t, 3, func(p *testPool) {
			b, data := p.addBucket(), content(1, 50)
			p.importImage(data)
			p.settle()
			objects, _ := b.objects("pool/")
			for _, object := range slices.DeleteFunc(objects, func(o bucket.Object) bool { return !strings.Contains(o.Key, part) }) {
				p.ok(b.Memory.Delete(p.Context(), object.Key))
			}
			time.Sleep(time.Hour)
			p.outlastGrace()
			p.expectInBucket(b, "image-0", data)
			if now, _ := b.objects("pool/"); len(now) != 4 {
				p.Errorf("after the loss of %s the bucket has %+v", part, now)
			}
		})
	}
}

func TestAnotherNodeUploadsForOneThatCannot(t *testing.T) {
	for absent := range 4 {
		for _, fault := range []string{"frozen", "stale"} {
			inPool(t, 4, func(p *testPool) {
				b, data := p.addBucket(), content(1, 50)
				a := p.agents[absent]
				p.agents[absent] = nil
				defer func() { p.agents[absent] = a }()
				limit := 20 * time.Second
				if fault == "frozen" {
					defer p.freeze(absent, a)()
				} else {
					limit = 30 * time.Second
				}
				began := time.Now()
				p.state.Images = []pool.Image{{ID: "image", Digest: p.send((absent+1)%4, "image", data)}}
				p.apply()
				time.Sleep(limit - time.Since(began))
				p.expectInBucket(b, "image", data)
			})
		}
	}
}

func TestSecondPoolAdoptsAnImageWithItsProfile(t *testing.T) {
	inPool(t, 3, func(first *testPool) {
		b, data := first.addBucket(), content(1, 200)
		digest := first.importImage(data)
		first.learn(1, digest, data)
		theirs, _ := b.objects("pool/")

		withPool(first.T, "second", 5, func(p *testPool) {
			p.useBucket(bucketURL, b)
			from := pool.Adoption{Bucket: p.state.Settings.ObjectStore, Namespace: "ns", Name: "image-0", Into: "tenant"}
			for want, change := range map[string]func(*pool.Adoption){
				"no image ns/other": func(a *pool.Adoption) { a.Name = "other" },
				"no image ns/image": func(a *pool.Adoption) { a.PoolID = "second" },
				"with digest":       func(a *pool.Adoption) { a.Digest = image.Sum([]byte("other")) },
			} {
				wrong := from
				change(&wrong)
				if _, err := p.agents[0].AdoptImage(p.Context(), "adopted", wrong); !errors.Is(err, pool.ErrNotAdoptable) || !strings.Contains(fmt.Sprint(err), want) {
					p.Errorf("the error is %v, not of %q", err, want)
				}
			}
			for node := range p.agents { // most of which do not own the profile
				id := fmt.Sprint("adopted-", node)
				from.Into = fmt.Sprint("tenant-", node)
				result, err := p.agents[node].AdoptImage(p.Context(), id, from)
				p.ok(err)
				p.settle()
				p.state.Images = []pool.Image{{ID: id, Namespace: from.Into, Name: "mine", Digest: result.Digest}}
				p.apply()
				p.settle()
				p.expectPrefetch((node+1)%5, digest, from.Into)
				p.expectCopies(data)
				p.expectInBucket(b, id, data)
				p.deleteImage(id)
				p.outlastGrace()
			}
			if left, _ := b.objects("second/"); len(left) > 0 {
				p.Errorf("the second pool leaves %+v", left)
			}
		})
		if now, _ := b.objects("pool/"); !slices.Equal(now, theirs) {
			first.Errorf("the first pool's objects went from %+v to %+v", theirs, now)
		}
	})
}
