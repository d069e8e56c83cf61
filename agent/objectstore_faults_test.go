package agent_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/pool"
)

// After two quick changes of placement, neither the owners nor those before them have the chunks yet.
func TestStalledBucketHardlySlowsReadsFromOtherNodes(t *testing.T) {
	inPool(t, 2, func(p *testPool) {
		b, data := p.addBucket(), content(1, 100)
		digest := p.importImage(data)
		p.settle()
		b.stalled.Store(true)
		p.state.Settings.RebalanceBytesPerSecond = 1
		p.resize(0, 0, 1, 1, 0, 0)
		p.resize(0, 0, 0, 0, 1, 1)
		v, began := p.create(4, pool.VolumeSpec{ID: "v", Image: digest}), time.Now()
		for offset := int64(0); offset < v.Size(); offset += chunkSize {
			p.ok(v.ReadAt(p.Context(), make([]byte, 512), offset))
		}
		if took := time.Since(began); took > 20*time.Second {
			p.Errorf("81 chunks took %v", took)
		}
	})
}

func TestWhatTheBucketCutsShortIsUploadedAgain(t *testing.T) {
	for _, part := range []string{"/packs/", ".entries"} {
		inPool(t, 3, func(p *testPool) {
			b, data := p.addBucket(), content(1, 50)
			p.state.Settings.ScrubInterval = time.Minute
			p.importImage(data)
			p.settle()
			objects, _ := b.objects("pool/")
			for _, object := range objects {
				if strings.Contains(object.Key, part) {
					p.ok(b.Memory.Put(p.Context(), object.Key, []byte("cut")))
				}
			}
			p.outlastGrace()
			p.expectInBucket(b, "image-0", data)
		})
	}
}

func (p *testPool) bucketRequests() (n int64) {
	for _, a := range p.agents {
		n += a.Report().ObjectStore.Requests
	}
	return n
}

func TestDeletionThatMustWaitLeavesTheBucketAlone(t *testing.T) {
	inPool(t, 2, func(p *testPool) {
		p.addBucket()
		p.create(0, pool.VolumeSpec{ID: "v", Image: p.importImage(content(1, 5))})
		p.settle()
		p.deleteImage("image-0")
		time.Sleep(15 * time.Minute)
		before := p.bucketRequests()
		time.Sleep(5 * time.Minute)
		troubles := slices.Concat(p.agents[0].Report().Troubles, p.agents[1].Report().Troubles)
		if n := p.bucketRequests() - before; n > 30 || len(troubles) != 1 || !strings.Contains(troubles[0].Error, "still in use") {
			p.Errorf("there were %d requests, and the troubles are %+v", n, troubles)
		}
	})
}

func TestRepackThatKeepsFailingDoesNotFillTheBucket(t *testing.T) {
	inPool(t, 2, func(p *testPool) {
		b, data := p.addBucket(), content(1, 50)
		digest := p.importImage(data)
		p.settle()
		committed := p.commitChange(0, "commit", digest, data, content(2, 25)[:25*chunkSize])
		p.settle()
		before, _ := b.objects("pool/packs/")
		b.refusesEntries.Store(true)
		p.deleteImage("image-0")
		p.outlastGrace()
		if now, _ := b.objects("pool/packs/"); len(now) > len(before)+len(p.agents) { // each may try
			p.Errorf("%d packs became %d", len(before), len(now))
		}
		b.refusesEntries.Store(false)
		p.outlastGrace()
		p.expectInBucket(b, "commit", committed)
		if left, _ := b.objects("pool/packs/image-0/"); len(left) > 0 {
			p.Errorf("the deleted image still has %+v", left)
		}
	})
}
