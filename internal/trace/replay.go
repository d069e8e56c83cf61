package trace

import (
	"context"
	"fmt"
	"hash/crc32"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Disk is what a trace is replayed on.
type Disk interface {
	Size() int64
	ReadAt(ctx context.Context, p []byte, off int64) error
	WriteAt(ctx context.Context, p []byte, off int64) error
	Flush(ctx context.Context) error
}

// Replay issues the requests one at a time, with their think times multiplied by slowness. Offsets beyond the disk
// wrap around. It returns a checksum of all that was read, which is the same on any two disks of the same content.
func Replay(ctx context.Context, disk Disk, requests []Step, slowness float64) (uint32, error) {
	var (
		sum    uint32
		buffer []byte
		owed   time.Duration // negative after a sleep that took too long, as short ones do
	)
	for i, request := range requests {
		if owed += time.Duration(float64(request.Think) * slowness); owed > 0 {
			began := time.Now()
			select {
			case <-time.After(owed):
			case <-ctx.Done():
				return 0, ctx.Err()
			}
			owed -= time.Since(began)
		}

		var err error
		if buffer, err = request.issue(ctx, disk, i, buffer); err != nil {
			return 0, err
		}
		if request.Op == Read {
			sum = crc32.Update(sum, crc32.IEEETable, buffer)
		}
	}
	return sum, nil
}

// Replay issues each request when its turn has come, with its think time multiplied by slowness. Offsets beyond the
// disk wrap around. It returns a checksum of the reads that race no write, which is the same on any two disks of the
// same content. It does not make up for sleeps that take too long, so it is exact only in virtual time.
func (s Schedule) Replay(ctx context.Context, disk Disk, slowness float64) (uint32, error) {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var (
		sum      atomic.Uint32
		requests sync.WaitGroup
		buffers  = sync.Pool{New: func() any { return new([]byte) }}
		done     = make([]chan struct{}, len(s.Steps))
		waited   int
	)
	for i, step := range s.Steps {
		for ; waited < s.after[i]; waited++ {
			<-done[s.byEnd[waited]]
		}
		if ctx.Err() != nil {
			break
		}
		done[i] = make(chan struct{})
		requests.Go(func() {
			defer close(done[i])
			select {
			case <-time.After(time.Duration(float64(step.Think) * slowness)):
			case <-ctx.Done():
				return
			}
			buffer := buffers.Get().(*[]byte)
			defer buffers.Put(buffer)
			data, err := step.issue(ctx, disk, i, *buffer)
			if err != nil {
				fail(err)
				return
			}
			*buffer = data
			if step.Op == Read && !s.unchecked[i] {
				sum.Add(crc32.Update(uint32(i), crc32.IEEETable, data)) // a sum, since reads end in any order
			}
		})
	}
	requests.Wait()
	if ctx.Err() != nil {
		return 0, context.Cause(ctx)
	}
	return sum.Load(), nil
}

// issue makes the request that has an index in its trace. It returns the bytes read or written, in the buffer's memory
// if that is enough.
func (s Step) issue(ctx context.Context, disk Disk, index int, buffer []byte) ([]byte, error) {
	off := s.Offset % disk.Size()
	length := min(s.Bytes, disk.Size()-off)
	buffer = slices.Grow(buffer[:0], int(length))[:length]
	var err error
	switch s.Op {
	case Read:
		err = disk.ReadAt(ctx, buffer, off)
	case Write:
		// Each byte is one more than the last, so the pattern repeats after 256.
		for at := range min(len(buffer), 256) {
			buffer[at] = byte(index + at)
		}
		for filled := 256; filled < len(buffer); filled *= 2 {
			copy(buffer[filled:], buffer[:filled])
		}
		err = disk.WriteAt(ctx, buffer, off)
	case Flush:
		err = disk.Flush(ctx)
	default:
		err = fmt.Errorf("unknown operation %q", s.Op)
	}
	if err != nil {
		return nil, fmt.Errorf("request %d of the trace: %w", index+1, err)
	}
	return buffer, nil
}
