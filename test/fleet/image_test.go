package fleet_test

import (
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/paceline-io/paceline/internal/trace"
	"github.com/paceline-io/paceline/pkg/image"
)

const (
	sectorSize = 512
	chunkSize  = 256 << 10
	// An image has at least leastImageSize, all of it data. Beyond that it has data within dataMargin chunks of a
	// request, which is twice as far as read-ahead looks. No node can tell that the rest is zeros, and it saves memory.
	leastImageSize = 2 << 30
	dataMargin     = 32
	// numberSize is the size of a chunk's number, which is all that its stored form holds.
	numberSize = 8
)

// standIn is the benchmark's image. Each chunk is distinct and of full size, yet takes next to no memory: chunk n is
// the random bytes from numberSize*n on, so it overlaps its neighbours.
type standIn struct {
	size   int64
	random []byte
	root   image.Digest
	stored map[image.Digest][]byte // chunks and pages

	mu    sync.Mutex
	pages map[image.Digest][]byte // decoded
}

// newStandIn returns an image that is large enough for the traces.
func newStandIn(traces []trace.Schedule) (*standIn, error) {
	s := &standIn{size: leastImageSize, stored: map[image.Digest][]byte{}, pages: map[image.Digest][]byte{}}
	near := map[int64]bool{}
	for _, schedule := range traces {
		for _, step := range schedule.Steps {
			last := (step.Offset + step.Bytes - 1) / chunkSize
			s.size = max(s.size, (last+1)*chunkSize)
			for index := step.Offset/chunkSize - dataMargin; index <= last+dataMargin; index++ {
				near[index] = true
			}
		}
	}
	if s.size > image.MaxSize {
		return nil, fmt.Errorf("the trace needs an image of %d bytes, and the largest has %d", s.size, image.MaxSize)
	}
	s.random = make([]byte, s.size/chunkSize*numberSize+chunkSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(s.random) // it cannot fail

	ctx := context.Background()
	builder, err := image.NewBuilder(chunkSize, func(_ context.Context, digest image.Digest, stored []byte) error {
		s.stored[digest] = stored
		return nil
	})
	if err != nil {
		return nil, err
	}
	for index := range s.size / chunkSize {
		if index >= leastImageSize/chunkSize && !near[index] {
			continue
		}
		digest, stored := image.Encode(binary.LittleEndian.AppendUint64(nil, uint64(index)+1)) // zeros have no digest
		s.stored[digest] = stored
		if err := builder.Add(ctx, index, digest); err != nil {
			return nil, err
		}
	}
	s.root, err = builder.Finish(ctx, s.size)
	return s, err
}

func (s *standIn) chunk(index int64) []byte { return s.random[index*numberSize:][:chunkSize:chunkSize] }

// decode stands in for image.Decode. All nodes share what it returns, or a large fleet would not fit in memory.
func (s *standIn) decode(digest image.Digest, stored []byte) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if page := s.pages[digest]; page != nil {
		return page, image.Check(digest, stored)
	}
	plain, err := image.Decode(digest, stored)
	if err != nil {
		return nil, err
	}
	if len(plain) == numberSize {
		return s.chunk(int64(binary.LittleEndian.Uint64(plain)) - 1), nil
	}
	s.pages[digest] = plain
	return plain, nil
}

// shortened returns a trace whose reads touch the same chunks with fewer bytes. Copying costs no virtual time, and
// most of the real.
func shortened(schedule trace.Schedule) trace.Schedule {
	schedule.Steps = slices.Clone(schedule.Steps)
	for i, step := range schedule.Steps {
		if step.Op != trace.Read {
			continue
		}
		start, end := step.Offset, step.Offset+step.Bytes
		firstChunkEnd, lastChunkStart := start-start%chunkSize+chunkSize, (end-1)-(end-1)%chunkSize
		start = max(start, min(end, firstChunkEnd)-sectorSize)
		end = min(end, max(start, lastChunkStart)+sectorSize)
		schedule.Steps[i].Offset, schedule.Steps[i].Bytes = start, end-start
	}
	return schedule
}

// sparing writes only the first bytes of each write and zeros for the rest, which take no room on a disk in memory.
type sparing struct{ trace.Disk }

func (d sparing) WriteAt(ctx context.Context, p []byte, off int64) error {
	clear(p[min(len(p), 8):])
	return d.Disk.WriteAt(ctx, p, off)
}

// instantDisk holds the image and takes no time. An instance on it shows what a volume must read.
type instantDisk struct {
	image *standIn

	mu     sync.Mutex
	writes map[int64][]write // by each chunk that they touch
}

type write struct {
	off  int64
	data []byte
}

func newInstantDisk(img *standIn) *instantDisk {
	return &instantDisk{image: img, writes: map[int64][]write{}}
}

func (d *instantDisk) Size() int64               { return d.image.size }
func (*instantDisk) Flush(context.Context) error { return nil }

func (d *instantDisk) ReadAt(_ context.Context, p []byte, off int64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	for len(p) > 0 {
		n := int64(copy(p, d.image.chunk(off / chunkSize)[off%chunkSize:]))
		for _, w := range d.writes[off/chunkSize] {
			if start, end := max(off, w.off), min(off+n, w.off+int64(len(w.data))); start < end {
				copy(p[start-off:end-off], w.data[start-w.off:])
			}
		}
		p, off = p[n:], off+n
	}
	return nil
}

func (d *instantDisk) WriteAt(_ context.Context, p []byte, off int64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	w := write{off, slices.Clone(p)}
	for chunk := off / chunkSize; chunk*chunkSize < off+int64(len(p)); chunk++ {
		d.writes[chunk] = append(d.writes[chunk], w)
	}
	return nil
}
