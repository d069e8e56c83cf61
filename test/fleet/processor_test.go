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

	decodeTime  = 360 * time.Microsecond // to decompress and hash a chunk
	cacheTime   = 110 * time.Microsecond // to put it in the node's cache
	sendTime    = 300 * time.Microsecond // to serve it to a peer
	receiveTime = 350 * time.Microsecond // to ask for it and receive it
	readTime    = 50 * time.Microsecond  // for the mounter to answer a guest's read
	// A volume's first read of a chunk goes through the agent, which only counts it if a hint has brought it in time.
	firstReadTime  = 100 * time.Microsecond
	hintedReadTime = 10 * time.Microsecond
)

// decoder returns the node's agent.Config.Decode. A manifest page is charged as a chunk.
func (h *host) decoder(img *standIn) func(image.Digest, []byte) ([]byte, error) {
	return func(digest image.Digest, stored []byte) ([]byte, error) {
		h.processor.run(decodeTime + cacheTime)
		return img.decode(digest, stored)
	}
}

// chargedDisk charges each read to a processor.
type chargedDisk struct {
	trace.Disk
	processor *queue
	// learned says that a chunk which is there in time was hinted. In other runs it may have been a guess, and is charged
	// as one.
	learned bool

	mu   sync.Mutex
	read map[int64]bool // by chunk
}

func newChargedDisk(disk trace.Disk, processor *queue, learned bool) *chargedDisk {
	return &chargedDisk{Disk: disk, processor: processor, learned: learned, read: map[int64]bool{}}
}

func (d *chargedDisk) ReadAt(ctx context.Context, p []byte, off int64) error {
	began := time.Now()
	err := d.Disk.ReadAt(ctx, p, off)
	perChunk := firstReadTime
	if d.learned && time.Since(began) == 0 {
		perChunk = hintedReadTime
	}

	work := readTime
	d.mu.Lock()
	for chunk := off / chunkSize; chunk*chunkSize < off+int64(len(p)); chunk++ {
		if !d.read[chunk] {
			d.read[chunk] = true
			work += perChunk
		}
	}
	d.mu.Unlock()
	d.processor.run(work)
	return err
}
