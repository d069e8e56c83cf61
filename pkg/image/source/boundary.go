package source

import (
	"bufio"
	"bytes"
	"io"
	"math"
	"regexp"
	"sync/atomic"

	"github.com/klauspost/compress/zstd"
)

// A file of several compressed streams passes all their checks when it ends between two of them, which is how pbzip2,
// pzstd and bgzip leave it when they are stopped. The decoders do not tell where a stream ends, so these readers look
// for a second one in what they pass on.

// boundaryFinder returns a reader of r that sets found when it has passed a boundary.
type boundaryFinder func(r io.Reader, found *atomic.Bool) io.Reader

var (
	findBzip2Boundary = findMarker(regexp.MustCompile(`BZh[1-9]1AY&SY`).Match)
	findXZBoundary    = findMarker(func(p []byte) bool { return bytes.Contains(p, []byte("YZ"+xzMagic)) })
)

// findMarker looks for a marker anywhere but at the very start.
func findMarker(in func([]byte) bool) boundaryFinder {
	return func(r io.Reader, found *atomic.Bool) io.Reader {
		return io.TeeReader(r, &markerSearch{in: in, found: found, skip: 1})
	}
}

// markerSearch looks for a marker of up to 16 bytes in what is written to it.
type markerSearch struct {
	in     func([]byte) bool
	found  *atomic.Bool
	skip   int
	window []byte
}

func (m *markerSearch) Write(p []byte) (int, error) {
	const overlap = 15
	skipped := min(m.skip, len(p))
	m.skip -= skipped
	m.window = append(m.window, p[skipped:]...)
	if m.in(m.window) {
		m.found.Store(true)
	}
	m.window = append(m.window[:0], m.window[max(0, len(m.window)-overlap):]...)
	return len(p), nil
}

func findFrameBoundary(r io.Reader, found *atomic.Bool) io.Reader {
	f := &firstFrame{input: bufio.NewReader(r), found: found}
	f.measure = f.header
	return f
}

// firstFrame follows the blocks of a zstd or lz4 frame to its end. Both formats store some data as it is, so a search
// for their magic would find the files on the disk.
type firstFrame struct {
	input *bufio.Reader
	found *atomic.Bool
	// measure returns the length of the part that starts with p, and left is what remains of the part before.
	measure func(p []byte) int64
	left    int64
	// The lengths of the checksums after each block and after the last.
	blockCheck, frameCheck int64
}

func (f *firstFrame) Read(p []byte) (int, error) {
	if f.left == 0 {
		start, err := f.input.Peek(zstd.HeaderMaxSize)
		if len(start) == 0 {
			return 0, err
		}
		var padded [zstd.HeaderMaxSize]byte // the decoder finds what is missing
		copy(padded[:], start)
		f.left = f.measure(padded[:])
	}
	n, err := f.input.Read(p[:min(int64(len(p)), f.left)])
	f.left -= int64(n)
	return n, err
}

func (f *firstFrame) header(p []byte) int64 {
	const hasDictionary, hasContentCheck, hasSize, hasBlockCheck = 1, 4, 8, 16
	flagged := func(flag byte, length int64) int64 { return length * int64(min(p[4]&flag, 1)) }
	f.frameCheck = flagged(hasContentCheck, 4)
	if (magic{0, lz4Magic}).in(p) {
		f.measure, f.blockCheck = f.lz4Block, flagged(hasBlockCheck, 4)
		return 7 + flagged(hasSize, 8) + flagged(hasDictionary, 4)
	}
	var header zstd.Header
	if header.Decode(p) != nil || header.Skippable {
		return f.rest(p)
	}
	f.measure = f.zstdBlock
	return int64(header.HeaderSize)
}

// lz4Block reads four bytes: a length in the low 31 bits, or zero at the end of the frame.
func (f *firstFrame) lz4Block(p []byte) int64 {
	if le.Uint32(p) == 0 {
		f.measure = f.rest
		return 4 + f.frameCheck
	}
	return 4 + int64(le.Uint32(p)&math.MaxInt32) + f.blockCheck
}

// zstdBlock reads three bytes: one bit that marks the last block, two for its kind, and a length.
func (f *firstFrame) zstdBlock(p []byte) int64 {
	const repeatedByte = 1
	length := int64(le.Uint32(p) << 8 >> 11)
	if p[0]>>1&3 == repeatedByte {
		length = 1
	}
	if p[0]&1 != 0 {
		f.measure = f.rest
		length += f.frameCheck
	}
	return 3 + length
}

func (f *firstFrame) rest([]byte) int64 {
	f.found.Store(true)
	return math.MaxInt64
}
