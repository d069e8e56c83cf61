package image

import (
	"bytes"
	"fmt"
	"sync"

	"github.com/klauspost/compress/zstd"
)

// A channel made inside a testing/synctest bubble is fatal to use outside it, and the library keeps its coders in
// channels. So the decoder is made before any bubble exists. Encoders are too large to make in every process; they use
// the streaming calls, which at a concurrency of one need no channel.
//
// Compression is the largest part of an import. On a Debian disk, the fastest level takes half the time of the default
// and stores under 4% more.
var (
	decoder = must(zstd.NewReader(nil, zstd.WithDecoderConcurrency(0),
		zstd.WithDecoderMaxMemory(MaxChunkSize), zstd.WithDecodeAllCapLimit(true)))
	compressors = sync.Pool{New: func() any {
		return &compressor{encoder: must(zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1),
			zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithAllLitEntropyCompression(true), zstd.WithEncoderCRC(false),
			zstd.WithWindowSize(1<<20), zstd.WithLowerEncoderMem(true)))}
	}}
)

// must is for constructors whose options are constant.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

type compressor struct {
	encoder *zstd.Encoder
	frame   bytes.Buffer
}

// compress returns plain as one zstd frame, valid until the next call.
func (c *compressor) compress(plain []byte) ([]byte, error) {
	c.frame.Reset()
	c.encoder.ResetContentSize(&c.frame, int64(len(plain)))
	if _, err := c.encoder.Write(plain); err != nil {
		return nil, err
	}
	err := c.encoder.Close()
	return c.frame.Bytes(), err
}

// decoderSpare is the capacity beyond its output that lets the decoder copy in whole vectors.
const decoderSpare = 64

// decompress returns exactly length bytes, and gives up on a frame as soon as it yields much more. The decoder copies
// faster into a buffer with spare capacity. New memory gets none, since it would round the allocation up by a page or a
// size class, which a cache that counts lengths does not see.
func decompress(buffer, frame []byte, length int) ([]byte, error) {
	if cap(buffer) < length {
		buffer = make([]byte, length)
	}
	plain, err := decoder.DecodeAll(frame, buffer[:0:min(cap(buffer), length+decoderSpare)])
	if err != nil {
		return nil, fmt.Errorf("decompressing: %w", err)
	}
	if len(plain) != length {
		return nil, fmt.Errorf("it decompresses to %d bytes, not %d", len(plain), length)
	}
	return plain[:length:length], nil
}
