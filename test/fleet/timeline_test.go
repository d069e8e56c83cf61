package fleet_test

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/paceline-io/paceline/internal/trace"
)

// timeline says when the instances of a run had each chunk that they read.
type timeline []chunkTimes

// chunkTimes is in seconds from the start of the run.
type chunkTimes struct {
	Chunk int64   `json:"chunk"`
	First float64 `json:"first"`
	Mean  float64 `json:"mean"`
	Last  float64 `json:"last"`
}

// watchedDisk notes when each chunk was first read.
type watchedDisk struct {
	trace.Disk
	began time.Time

	mu        sync.Mutex
	firstRead map[int64]time.Duration
}

func (d *watchedDisk) ReadAt(ctx context.Context, p []byte, off int64) error {
	err := d.Disk.ReadAt(ctx, p, off)
	d.mu.Lock()
	defer d.mu.Unlock()
	for chunk := off / chunkSize; chunk*chunkSize < off+int64(len(p)); chunk++ {
		if _, again := d.firstRead[chunk]; !again {
			d.firstRead[chunk] = time.Since(d.began)
		}
	}
	return err
}

func timelineOf(disks []*watchedDisk) (t timeline) {
	byChunk := map[int64][]float64{}
	for _, d := range disks {
		for chunk, at := range d.firstRead {
			byChunk[chunk] = append(byChunk[chunk], at.Seconds())
		}
	}
	for _, chunk := range slices.Sorted(maps.Keys(byChunk)) {
		times := chunkTimes{Chunk: chunk, First: slices.Min(byChunk[chunk]), Last: slices.Max(byChunk[chunk])}
		for _, at := range byChunk[chunk] {
			times.Mean += at / float64(len(byChunk[chunk]))
		}
		t = append(t, times)
	}
	return t
}
