package deflate64

import (
	"bytes"
	"errors"
	"io"
	"math/bits"
	"slices"
)

const (
	longestCode = 15
	// Codes of up to tableBits are looked up at once.
	tableBits = 10
	noSymbol  = -1
)

// codes are the two that a block is written in.
type codes struct{ literals, distances huffman }

var fixedCodes = func() *codes {
	times := func(n int, length uint8) []uint8 { return bytes.Repeat([]byte{length}, n) }
	var c codes
	c.literals.build(slices.Concat(times(144, 8), times(112, 9), times(24, 7), times(8, 8)))
	c.distances.build(times(distanceCodes, 5))
	return &c
}()

// huffman is a canonical code: the codes of one length are consecutive numbers, in the order of their symbols.
type huffman struct {
	// table gives symbol<<4|length for the next bits of input, or 0 if they start no short code.
	table [1 << tableBits]uint16
	// For each length, these give the first code, how many there are, and where their symbols start in sorted.
	first, count, start [longestCode + 1]int
	sorted              [literalCodes + 2]uint16
}

// build takes each symbol's length, which is 0 for one that is not used. It reports whether there are enough codes for them.
func (h *huffman) build(lengths []uint8) bool {
	*h = huffman{}
	for _, length := range lengths {
		if length > 0 {
			h.count[length]++
		}
	}
	for length := 1; length <= longestCode; length++ {
		h.first[length] = (h.first[length-1] + h.count[length-1]) << 1
		h.start[length] = h.start[length-1] + h.count[length-1]
		if h.first[length]+h.count[length] > 1<<length {
			return false
		}
	}
	var given [longestCode + 1]int
	for symbol, length := range lengths {
		if length == 0 {
			continue
		}
		h.sorted[h.start[length]+given[length]] = uint16(symbol)
		code := bits.Reverse16(uint16(h.first[length]+given[length])) >> (16 - length)
		for at := int(code); length <= tableBits && at < len(h.table); at += 1 << length {
			h.table[at] = uint16(symbol)<<4 | uint16(length)
		}
		given[length]++
	}
	return true
}

func (h *huffman) decode(input *bitReader) int {
	next := input.peek(longestCode)
	if entry := h.table[next%len(h.table)]; entry != 0 {
		input.take(int(entry & 15))
		return int(entry >> 4)
	}
	for length := tableBits + 1; length <= longestCode; length++ {
		if nth := int(bits.Reverse16(uint16(next))>>(16-length)) - h.first[length]; nth >= 0 && nth < h.count[length] {
			input.take(length)
			return int(h.sorted[h.start[length]+nth])
		}
	}
	input.take(longestCode) // if the input has ended, that is the cause
	return noSymbol
}

// bitReader gives the bits of each byte from the lowest. Beyond the input's end it gives zeros, and taking one sets err.
type bitReader struct {
	source     io.ByteReader
	bits       uint64
	count      int
	ended, err error
}

func (b *bitReader) peek(n int) int {
	if b.count < n {
		b.refill()
	}
	return int(b.bits & (1<<n - 1))
}

func (b *bitReader) refill() {
	for b.count <= 56 && b.ended == nil {
		var next byte
		if next, b.ended = b.source.ReadByte(); b.ended == nil {
			b.bits |= uint64(next) << b.count
			b.count += 8
		}
	}
	if errors.Is(b.ended, io.EOF) {
		b.ended = io.ErrUnexpectedEOF
	}
}

func (b *bitReader) take(n int) int {
	value := b.peek(n)
	if n > b.count {
		n, b.err = b.count, b.ended
	}
	b.bits >>= n
	b.count -= n
	return value
}

// explain returns the input's error before any other, since what was decoded after it means nothing.
func (b *bitReader) explain(sound bool) error {
	if b.err == nil && !sound {
		return ErrCorrupt
	}
	return b.err
}
