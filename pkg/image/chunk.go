package image

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math/bits"
	"slices"
	"sync"
)

// Limits of the format.
const (
	// SectorSize divides the size of every image.
	SectorSize = 512
	// MinChunkSize is the least chunk size.
	MinChunkSize = 4 << 10
	// MaxChunkSize is the greatest chunk size, and bounds the plain form of any chunk.
	MaxChunkSize = 4 << 20
	// MaxStoredSize bounds the stored form of any chunk.
	MaxStoredSize = chunkHeaderSize + MaxChunkSize
	// MaxSize is the greatest size of an image.
	MaxSize int64 = 64 << 40
)

// ErrCorrupt marks bytes that are not what their digest promises, or that break the format. Intact data in a newer
// format is not corrupt and must not be thrown away: its error wraps [errors.ErrUnsupported].
var ErrCorrupt = errors.New("corrupt data")

// The stored form of a chunk, little-endian:
//
//	0  4  CRC-32C of the digest followed by everything from byte 4
//	4  1  format version
//	5  1  codec
//	6  2  zero
//	8  4  length of the plain bytes
//	12    payload
//
// The first five bytes mean the same in every version, which tells a newer format from a damaged version byte. As the
// CRC covers the digest, an intact chunk under the wrong name fails it too.
const (
	chunkHeaderSize = 12
	chunkVersion    = 1

	codecPlain = 0
	codecZstd  = 1
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// CheckChunkSize returns an error unless n is a power of two from [MinChunkSize] to [MaxChunkSize].
func CheckChunkSize(n int) error {
	if n < MinChunkSize || n > MaxChunkSize || bits.OnesCount(uint(n)) != 1 {
		return fmt.Errorf("chunk size %d is not a power of two from %d to %d", n, MinChunkSize, MaxChunkSize)
	}
	return nil
}

// Encode returns the digest of plain and its stored form, which is also its form on the wire and shares no memory with
// plain. Zeros have the zero digest and no stored form. Encode panics if plain is longer than [MaxChunkSize].
func Encode(plain []byte) (Digest, []byte) {
	if len(plain) > MaxChunkSize {
		panic(fmt.Sprintf("image: a chunk of %d bytes exceeds MaxChunkSize", len(plain)))
	}
	d := Sum(plain)
	if d.IsZero() {
		return d, nil
	}
	c := compressors.Get().(*compressor)
	defer compressors.Put(c)
	// Saving under one part in 32 is not worth decompressing at every read.
	if packed, err := c.compress(plain); err == nil && len(packed) < len(plain)-len(plain)/32 {
		return d, seal(d, codecZstd, len(plain), packed)
	}
	return d, seal(d, codecPlain, len(plain), plain)
}

func seal(d Digest, codec byte, length int, payload []byte) []byte {
	stored := make([]byte, chunkHeaderSize+len(payload))
	stored[4], stored[5] = chunkVersion, codec
	binary.LittleEndian.PutUint32(stored[8:], uint32(length))
	copy(stored[chunkHeaderSize:], payload)
	binary.LittleEndian.PutUint32(stored, storedCRC(d, stored))
	return stored
}

func storedCRC(d Digest, stored []byte) uint32 {
	return crc32.Update(crc32.Checksum(d[:], castagnoli), castagnoli, stored[4:])
}

// Check verifies, without decompressing, that stored is undamaged and was made for d. It finds accidents but not
// forgery: bytes from an untrusted sender need [Decode].
func Check(d Digest, stored []byte) error {
	switch {
	case d.IsZero():
		return corrupt("chunk", d, "zeros have no stored form")
	case len(stored) <= chunkHeaderSize || len(stored) > MaxStoredSize:
		return corrupt("chunk", d, "its stored form has %d bytes", len(stored))
	case binary.LittleEndian.Uint32(stored) != storedCRC(d, stored):
		return corrupt("chunk", d, "its CRC does not match")
	case stored[4] > chunkVersion:
		return newer("chunk", d, stored[4], chunkVersion)
	}
	codec, length, payload := stored[5], plainLength(stored), int64(len(stored)-chunkHeaderSize)
	fits := codec == codecPlain && payload == length || codec == codecZstd && payload < length
	if stored[4] != chunkVersion || stored[6]|stored[7] != 0 || !fits || length > MaxChunkSize {
		return corrupt("chunk", d, "its header is malformed")
	}
	return nil
}

func plainLength(stored []byte) int64 { return int64(binary.LittleEndian.Uint32(stored[8:])) }

// Decode returns the plain bytes of a stored chunk, in memory of their own, having verified that their digest is d.
// Whatever stored holds, the work and the memory are bounded by [MaxChunkSize].
func Decode(d Digest, stored []byte) ([]byte, error) { return decode(nil, d, stored) }

// DecodeInto is [Decode] into the memory of buffer, if that has the capacity. Whatever buffer held is lost.
func DecodeInto(buffer []byte, d Digest, stored []byte) ([]byte, error) {
	return decode(buffer, d, stored)
}

var scratch = sync.Pool{New: func() any { return new([]byte) }}

// Verify is [Decode] for a caller that needs only the verdict.
func Verify(d Digest, stored []byte) error {
	buffer := scratch.Get().(*[]byte)
	defer scratch.Put(buffer)
	if len(stored) > chunkHeaderSize {
		*buffer = slices.Grow((*buffer)[:0], int(min(plainLength(stored), MaxChunkSize))+decoderSpare)
	}
	_, err := decode(*buffer, d, stored)
	return err
}

// decode uses the memory of buffer if that is enough.
func decode(buffer []byte, d Digest, stored []byte) ([]byte, error) {
	if err := Check(d, stored); err != nil {
		return nil, err
	}
	plain := stored[chunkHeaderSize:]
	if stored[5] == codecPlain {
		plain = append(buffer[:0], plain...)
	} else {
		var err error
		if plain, err = decompress(buffer, plain, int(plainLength(stored))); err != nil {
			return nil, corrupt("chunk", d, "%v", err)
		}
	}
	if actual := Sum(plain); actual != d {
		return nil, corrupt("chunk", d, "its content has the digest %s", actual)
	}
	return plain, nil
}

func corrupt(kind string, d Digest, format string, args ...any) error {
	return fmt.Errorf("%s %s: %w: %s", kind, d, ErrCorrupt, fmt.Sprintf(format, args...))
}

func newer(kind string, d Digest, version, known byte) error {
	return fmt.Errorf("%s %s has format version %d, and this release reads up to %d: %w",
		kind, d, version, known, errors.ErrUnsupported)
}
