package fleet_test

import (
	"context"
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
}

func (d chargedDisk) ReadAt(ctx context.Context, p []byte, off int64) error {
	d.processor.run(readTime)
	return d.Disk.ReadAt(ctx, p, off)
}
