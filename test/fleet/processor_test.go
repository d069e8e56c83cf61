package fleet_test

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/paceline-io/paceline/internal/trace"
	"github.com/paceline-io/paceline/pkg/image"
)

// What a node's processor is charged, as measured on real processes. A guest's think time is not charged.
const (
	cores = 4

	decodeTime   = 350 * time.Microsecond // to decompress and hash a chunk
	cacheTime    = 100 * time.Microsecond // to put it in the node's cache
	transferTime = 150 * time.Microsecond // to send it, and again to receive it
	readTime     = 30 * time.Microsecond  // to answer a guest's read
)

// processor is a node's cores. Work takes the first core that is free, in order of arrival and whatever its priority.
type processor struct {
	mu        sync.Mutex
	busyUntil [cores]time.Time
}

// run returns when the work is done.
func (p *processor) run(work time.Duration) {
	p.mu.Lock()
	slices.SortFunc(p.busyUntil[:], time.Time.Compare)
	wait := max(0, time.Until(p.busyUntil[0])) + work
	p.busyUntil[0] = time.Now().Add(wait)
	p.mu.Unlock()
	time.Sleep(wait)
}

// decoder returns the node's agent.Config.Decode. A manifest page is charged as a chunk.
func (p *processor) decoder(img *standIn) func(image.Digest, []byte) ([]byte, error) {
	return func(digest image.Digest, stored []byte) ([]byte, error) {
		p.run(decodeTime + cacheTime)
		return img.decode(digest, stored)
	}
}

// chargedDisk charges each read to a processor.
type chargedDisk struct {
	trace.Disk
	processor *processor
}

func (d chargedDisk) ReadAt(ctx context.Context, p []byte, off int64) error {
	d.processor.run(readTime)
	return d.Disk.ReadAt(ctx, p, off)
}
