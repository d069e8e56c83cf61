package source

import (
	"context"
	"errors"
	"runtime"
	"sync"

	"github.com/paceline-io/paceline/pkg/image"
)

const (
	// minBlockSize keeps the cost of handing work between goroutines small when chunks are.
	minBlockSize = 256 << 10
	// maxAhead bounds the plain bytes in flight. Their stored forms take at most as much again.
	maxAhead = 64 << 20
)

// block is a run of whole chunks on its way through the pipeline.
type block struct {
	offset int64
	plain  []byte
	load   func() error

	done   chan struct{} // closed once chunks and err are set
	chunks []Chunk
	err    error
}

// pipeline has one goroutine that finds blocks, workers that load and encode them in any order, and a consumer that
// takes them in the order found. A fixed number of buffers goes round, so a slow consumer holds back the source, and
// no send on these channels blocks.
type pipeline struct {
	free    chan []byte // nil stands for a buffer not yet allocated
	work    chan *block
	ordered chan *block
}

// convert emits every non-zero chunk. No goroutine of it outlives the call.
func (s *Source) convert(ctx context.Context, chunkSize int, emit func(Chunk) error) error {
	blockSize := max(chunkSize, s.disk.granule(), minBlockSize)
	buffers := min(4*runtime.GOMAXPROCS(0), maxAhead/blockSize)
	p := pipeline{make(chan []byte, buffers), make(chan *block, buffers), make(chan *block, buffers)}
	for range buffers {
		p.free <- nil
	}

	var group sync.WaitGroup
	defer group.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, s.origin.interrupt)
	context.AfterFunc(ctx, func() { s.interrupted.Store(true) })

	var findErr error
	group.Go(func() {
		defer close(p.work)
		defer close(p.ordered)
		findErr = p.find(ctx, s.disk, blockSize)
	})
	for range min(runtime.GOMAXPROCS(0), buffers) {
		group.Go(func() {
			for b := range p.work {
				b.err = b.encode(ctx, chunkSize)
				close(b.done)
			}
		})
	}

	for b := range p.ordered {
		<-b.done
		if b.err != nil || ctx.Err() != nil {
			return blame(ctx, s.name, b.err)
		}
		p.free <- b.plain
		for _, chunk := range b.chunks {
			if err := emit(chunk); err != nil {
				return err
			}
		}
		s.reached(b.offset)
	}
	if !errors.Is(findErr, errEnd) {
		return blame(ctx, s.name, findErr)
	}
	return nil
}

// find queues blocks until the disk returns an error, errEnd if all goes well.
func (p pipeline) find(ctx context.Context, d disk, blockSize int) error {
	for {
		b := &block{done: make(chan struct{})}
		select {
		case b.plain = <-p.free:
		case <-ctx.Done():
			return ctx.Err()
		}
		if b.plain == nil {
			b.plain = make([]byte, blockSize)
		}
		var err error
		if b.offset, b.load, err = d.next(ctx, b.plain); err != nil {
			return err
		}
		p.work <- b
		p.ordered <- b
	}
}

func (b *block) encode(ctx context.Context, chunkSize int) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if b.load != nil {
		if err := b.load(); err != nil {
			return err
		}
	}
	for at := 0; at < len(b.plain); at += chunkSize {
		if d, stored := image.Encode(b.plain[at : at+chunkSize]); !d.IsZero() {
			b.chunks = append(b.chunks, Chunk{Index: (b.offset + int64(at)) / int64(chunkSize), Digest: d, Stored: stored})
		}
	}
	return nil
}
