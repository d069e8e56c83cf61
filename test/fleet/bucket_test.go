package fleet_test

import (
	"context"
	"strings"
	"sync"
	"time"

	"github.com/paceline-io/paceline/internal/base/bucket"
)

// bucketLatency is how long the bucket takes to answer any request. It has no limit of its own on requests or bytes.
const bucketLatency = 30 * time.Millisecond

// objectStore is the bucket, and counts its requests.
type objectStore struct {
	objects bucket.Memory

	mu       sync.Mutex
	requests int
	reads    map[chunkInPack]int
}

type chunkInPack struct {
	pack   string
	offset int64
}

func (s *objectStore) resetCounts() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.requests, s.reads = 0, map[chunkInPack]int{}
}

// bucketLoad is what a bucket was asked.
type bucketLoad struct {
	Requests int `json:"requests"`
	// Chunks counts the distinct chunks and pages read, and MostReads how often the most wanted was.
	Chunks    int `json:"chunks"`
	MostReads int `json:"mostReads"`
}

func (s *objectStore) load() bucketLoad {
	s.mu.Lock()
	defer s.mu.Unlock()
	l := bucketLoad{Requests: s.requests, Chunks: len(s.reads)}
	for _, n := range s.reads {
		l.MostReads = max(l.MostReads, n)
	}
	return l
}

// bucketLink is a node's way to the bucket, which takes the node's link as a peer does.
type bucketLink struct {
	store *objectStore
	host  *host
}

func (l bucketLink) exchange(ctx context.Context, sent, received int) error {
	if err := l.host.reach(ctx); err != nil {
		return err
	}
	l.store.mu.Lock()
	l.store.requests++
	l.store.mu.Unlock()
	l.host.sending.run(transferTime(sent))
	time.Sleep(bucketLatency)
	l.host.receiving.run(transferTime(received))
	l.host.processor.run(receiveTime)
	return nil
}

func (l bucketLink) Get(ctx context.Context, key string) ([]byte, error) {
	data, err := l.store.objects.Get(ctx, key)
	if lost := l.exchange(ctx, 0, len(data)); lost != nil {
		return nil, lost
	}
	return data, err
}

// GetRange charges a read of a pack as one chunk, which is all that a boot asks for at a time, and for its verifying.
func (l bucketLink) GetRange(ctx context.Context, key string, offset, length int64) ([]byte, error) {
	isChunk, charged := strings.Contains(key, "/packs/"), int(length)
	if isChunk {
		charged = storedBytes
	}
	if err := l.exchange(ctx, 0, charged); err != nil {
		return nil, err
	}
	if isChunk {
		l.host.processor.run(decodeTime)
		l.store.mu.Lock()
		l.store.reads[chunkInPack{key, offset}]++
		l.store.mu.Unlock()
	}
	return l.store.objects.GetRange(ctx, key, offset, length)
}

func (l bucketLink) Put(ctx context.Context, key string, data []byte) error {
	if err := l.exchange(ctx, len(data), 0); err != nil {
		return err
	}
	return l.store.objects.Put(ctx, key, data)
}

func (l bucketLink) Delete(ctx context.Context, key string) error {
	if err := l.exchange(ctx, 0, 0); err != nil {
		return err
	}
	return l.store.objects.Delete(ctx, key)
}

func (l bucketLink) List(ctx context.Context, folder string) ([]bucket.Object, error) {
	if err := l.exchange(ctx, 0, 0); err != nil {
		return nil, err
	}
	return l.store.objects.List(ctx, folder)
}
