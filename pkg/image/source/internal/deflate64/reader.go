// Package deflate64 decompresses Deflate64, in which Windows packs the large files of a zip archive.
//
// The format is that of RFC 1951 with three changes. The window has 64 KiB, the distance codes 30 and 31 reach into its
// far half, and the length code 285 stands for 3 plus 16 extra bits.
package deflate64

import (
	"errors"
	"io"
)

const (
	window       = 64 << 10
	longestMatch = 3 + 0xffff
	// batch is how much is decoded at a time. The window is moved once for each.
	batch = 256 << 10

	endOfBlock    = 256
	literalCodes  = 286
	distanceCodes = 32
)

// ErrCorrupt means that the input is not Deflate64.
var ErrCorrupt = errors.New("the Deflate64 stream is corrupt")

type reader struct {
	input bitReader
	// output holds the window and then the bytes from unread on, which the caller has yet to get.
	output []byte
	unread int
	err    error

	// The block under way has either stored bytes left, or the codes that it is written in.
	last    bool
	stored  int
	codes   *codes
	dynamic codes // reused by each block that brings its own
}

// NewReader returns the content of the stream in r. It may read beyond the stream's end.
func NewReader(r io.ByteReader) io.Reader {
	return &reader{input: bitReader{source: r}, output: make([]byte, 0, window+batch+longestMatch)}
}

func (r *reader) Read(p []byte) (int, error) {
	if r.unread == len(r.output) && r.err == nil {
		r.output = append(r.output[:0], r.output[max(0, len(r.output)-window):]...)
		r.unread = len(r.output)
		for r.err == nil && len(r.output) < window+batch {
			r.err = r.step()
		}
	}
	if r.unread == len(r.output) {
		return 0, r.err
	}
	n := copy(p, r.output[r.unread:])
	r.unread += n
	return n, nil
}

// step decodes a block's header, a stored block, a byte or a match. What it adds to the output is right even if it fails.
func (r *reader) step() error {
	switch {
	case r.codes != nil:
		return r.decodeSymbol()
	case r.stored > 0:
		return r.copyStored()
	case r.last:
		return io.EOF
	}
	return r.input.explain(r.startBlock())
}

func (r *reader) copyStored() error {
	for ; r.stored > 0; r.stored-- {
		b := r.input.take(8)
		if r.input.err != nil {
			return r.input.err
		}
		r.output = append(r.output, byte(b))
	}
	return nil
}

func (r *reader) startBlock() (sound bool) {
	const stored, fixed, dynamic = 0, 1, 2
	r.last = r.input.take(1) == 1
	switch r.input.take(2) {
	case stored:
		r.input.take(r.input.count % 8)
		r.stored = r.input.take(16)
		return r.stored^r.input.take(16) == 0xffff
	case fixed:
		r.codes = fixedCodes
		return true
	case dynamic:
		r.codes = &r.dynamic
		return r.readCodes()
	}
	return false
}

// readCodes reads the lengths of a dynamic block's two codes, which are themselves written in a third.
func (r *reader) readCodes() (sound bool) {
	literals, distances := 257+r.input.take(5), 1+r.input.take(5)
	var ofLengths [19]uint8
	order := [...]int{16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15}
	for _, symbol := range order[:4+r.input.take(4)] {
		ofLengths[symbol] = uint8(r.input.take(3))
	}
	var code huffman
	if literals > literalCodes || !code.build(ofLengths[:]) {
		return false
	}

	lengths := make([]uint8, 0, literalCodes+distanceCodes)
	for len(lengths) < literals+distances {
		length, repeats := uint8(0), 1
		switch symbol := code.decode(&r.input); {
		case symbol == noSymbol, symbol == 16 && len(lengths) == 0:
			return false
		case symbol == 16:
			length, repeats = lengths[len(lengths)-1], 3+r.input.take(2)
		case symbol == 17:
			repeats = 3 + r.input.take(3)
		case symbol == 18:
			repeats = 11 + r.input.take(7)
		default:
			length = uint8(symbol)
		}
		for range repeats {
			lengths = append(lengths, length)
		}
	}
	return len(lengths) == literals+distances && lengths[endOfBlock] > 0 &&
		r.dynamic.literals.build(lengths[:literals]) && r.dynamic.distances.build(lengths[literals:])
}

func (r *reader) decodeSymbol() error {
	symbol := r.codes.literals.decode(&r.input)
	switch {
	case symbol == noSymbol || symbol >= literalCodes || r.input.err != nil:
		return r.input.explain(false)
	case symbol < endOfBlock:
		r.output = append(r.output, byte(symbol))
		return nil
	case symbol == endOfBlock:
		r.codes = nil
		return nil
	}

	length := 3
	if symbol == literalCodes-1 {
		length += r.input.take(16)
	} else {
		length += r.expand(symbol-endOfBlock-1, 2)
	}
	code := r.codes.distances.decode(&r.input)
	if code == noSymbol {
		return r.input.explain(false)
	}
	from := len(r.output) - 1 - r.expand(code, 1)
	if from < 0 || r.input.err != nil {
		return r.input.explain(false)
	}
	for end := len(r.output) + length; len(r.output) < end; { // a match may overlap itself, and then doubles each time
		r.output = append(r.output, r.output[from:min(len(r.output), from+end-len(r.output))]...)
	}
	return nil
}

// expand reads the extra bits of a length's or a distance's code, and returns its value counted from 0. Such a code is a small
// floating-point number: its low bits lead the value, and its high bits say how many extra ones follow.
func (r *reader) expand(code, lowBits int) int {
	extra := code>>lowBits - 1
	if extra <= 0 {
		return code
	}
	return (1<<lowBits|code&(1<<lowBits-1))<<extra | r.input.take(extra)
}
