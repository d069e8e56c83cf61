package fleet_test

import (
	"context"
	"sync"
	"time"

	"github.com/paceline-io/paceline/internal/trace"
	"github.com/paceline-io/paceline/pkg/image"
)

// What a node's processor is charged, as perf measured it on the agents and mounters of a real fleet. A guest's think
// time is not charged.
const (
	cores = 4

	decodeTime    = 500 * time.Microsecond // to decompress and hash a chunk
	cacheTime     = 140 * time.Microsecond // to put it in the node's cache
	sendTime      = 500 * time.Microsecond // to serve it to a peer
	receiveTime   = 450 * time.Microsecond // to ask for it and receive it
	readTime      = 100 * time.Microsecond // for the mounter to answer a guest's read
	firstReadTime = 100 * time.Microsecond // for the agent's part in a volume's first read of a chunk
)

// decoder returns the node's agent.Config.Decode. A manifest page is charged as a chunk.
func (h *host) decoder(img *standIn) func(image.Digest, []byte) ([]byte, error) {
	return func(digest image.Digest, stored []byte) ([]byte, error) {
		h.processor.run(decodeTime + cacheTime)
		return img.decode(digest, stored)
	}
}

// chargedDisk charges each read to a processor, before it starts.
type chargedDisk struct {
	trace.Disk
	processor *queue

	mu   sync.Mutex
	read map[int64]bool // by chunk
}

func newChargedDisk(disk trace.Disk, processor *queue) *chargedDisk {
	return &chargedDisk{Disk: disk, processor: processor, read: map[int64]bool{}}
}

func (d *chargedDisk) ReadAt(ctx context.Context, p []byte, off int64) error {
	work := readTime
	d.mu.Lock()
	for chunk := off / chunkSize; chunk*chunkSize < off+int64(len(p)); chunk++ {
		if !d.read[chunk] {
			d.read[chunk] = true
			work += firstReadTime
		}
	}
	d.mu.Unlock()
	d.processor.run(work)
	return d.Disk.ReadAt(ctx, p, off)
}
