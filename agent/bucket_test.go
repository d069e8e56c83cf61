package agent_test

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/base/wake"
)

const bucketURL = "s3://images/pools"

var errBucketAway = errors.New("the bucket is away")

// faultyBucket is a bucket in memory that takes 30 ms to answer, and can be away or stall.
type faultyBucket struct {
	bucket.Memory
	away, stalled, refusesEntries atomic.Bool

	mu         sync.Mutex
	chunkReads map[chunkRead]int
}

type chunkRead struct {
	pack   string
	offset int64
}

func (p *testPool) openBucket(location bucket.Location) (bucket.Bucket, error) {
	if b := p.buckets[location.URL]; b != nil {
		return b, nil
	}
	return nil, errors.New("no such bucket")
}

// addBucket gives the pool a new bucket.
func (p *testPool) addBucket() *faultyBucket {
	b := &faultyBucket{chunkReads: map[chunkRead]int{}}
	p.useBucket(bucketURL, b)
	return b
}

func (p *testPool) useBucket(url string, b *faultyBucket) {
	p.buckets[url], p.state.Settings.ObjectStore.URL = b, url
	p.apply()
}

func (b *faultyBucket) reach(ctx context.Context) error {
	if b.stalled.Load() {
		wake.Sleep(ctx, 30*time.Second)
		return errBucketAway
	}
	if wake.Sleep(ctx, 30*time.Millisecond); b.away.Load() {
		return errBucketAway
	}
	return nil
}

func (b *faultyBucket) Get(ctx context.Context, key string) ([]byte, error) {
	if err := b.reach(ctx); err != nil {
		return nil, err
	}
	return b.Memory.Get(ctx, key)
}

func (b *faultyBucket) GetRange(ctx context.Context, key string, offset, length int64) ([]byte, error) {
	if err := b.reach(ctx); err != nil {
		return nil, err
	}
	if strings.Contains(key, "/packs/") {
		b.mu.Lock()
		b.chunkReads[chunkRead{key, offset}]++
		b.mu.Unlock()
	}
	return b.Memory.GetRange(ctx, key, offset, length)
}

func (b *faultyBucket) Put(ctx context.Context, key string, data []byte) error {
	if err := b.reach(ctx); err != nil {
		return err
	}
	if b.refusesEntries.Load() && strings.HasSuffix(key, ".entries") {
		return errBucketAway
	}
	return b.Memory.Put(ctx, key, data)
}

func (b *faultyBucket) Delete(ctx context.Context, key string) error {
	if err := b.reach(ctx); err != nil {
		return err
	}
	return b.Memory.Delete(ctx, key)
}

func (b *faultyBucket) List(ctx context.Context, folder string) ([]bucket.Object, error) {
	if err := b.reach(ctx); err != nil {
		return nil, err
	}
	return b.Memory.List(ctx, folder)
}

// mostReads returns how often the most wanted chunk was read.
func (b *faultyBucket) mostReads() (most int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, n := range b.chunkReads {
		most = max(most, n)
	}
	return most
}

// objects returns the objects below a folder, and their size.
func (b *faultyBucket) objects(folder string) (objects []bucket.Object, bytes int64) {
	objects, _ = b.Memory.List(context.Background(), folder) // it fails only with its context
	for _, object := range objects {
		bytes += object.Size
	}
	return objects, bytes
}
