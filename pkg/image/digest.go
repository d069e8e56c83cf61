// Package image defines what an immutable disk image is made of.
//
// An image is cut into chunks of equal size. Each is named by the [Digest] of its plain bytes, so equal chunks are
// kept once, and whoever holds a digest can verify what any peer or disk returns. A chunk of zeros has the zero
// digest and is never kept. The others rest and travel in the compressed form that [Encode] gives.
//
// The [Manifest] maps chunk indexes to digests. It is a tree of small pages that are chunks themselves, so the digest
// of its root names and protects the whole image, and opening an image reads one page whatever its size.
package image

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/zeebo/blake3"
)

const (
	digestSize   = 32
	digestPrefix = "blake3:"
)

// Digest names a chunk by the BLAKE3 hash of its plain bytes. The zero value stands for a chunk of zeros.
//
// Every byte that a guest waits for is hashed first. In BenchmarkHash on x86-64, BLAKE3 takes half the time of SHA-256
// with the processor's SHA instructions, and a sixth of it without them.
type Digest [digestSize]byte

// Sum returns the digest of plain: the zero digest if it holds nothing but zeros.
func Sum(plain []byte) Digest {
	if allZero(plain) {
		return Digest{}
	}
	return blake3.Sum256(plain)
}

// allZero compares p with itself shifted by one byte, which runs at the speed of the runtime's vector compare.
func allZero(p []byte) bool {
	return len(p) == 0 || p[0] == 0 && bytes.Equal(p[1:], p[:len(p)-1])
}

// ParseDigest is the inverse of [Digest.String]. A digest has one spelling, so upper case is refused.
func ParseDigest(s string) (Digest, error) {
	digits, ok := strings.CutPrefix(s, digestPrefix)
	raw, err := hex.DecodeString(digits)
	if !ok || err != nil || len(raw) != digestSize || digits != strings.ToLower(digits) {
		return Digest{}, fmt.Errorf("digest %q is not %q followed by %d lower-case hex digits", s, digestPrefix, 2*digestSize)
	}
	return Digest(raw), nil
}

// String returns "blake3:" and the digest in hex.
func (d Digest) String() string { return digestPrefix + d.Hex() }

// Hex returns the digest in hex, without its algorithm.
func (d Digest) Hex() string { return hex.EncodeToString(d[:]) }

// IsZero reports whether d stands for a chunk of zeros.
func (d Digest) IsZero() bool { return d == Digest{} }

// Key returns the uniformly distributed number by which the chunk is placed on nodes.
func (d Digest) Key() uint64 { return binary.BigEndian.Uint64(d[:]) }

// MarshalText implements [encoding.TextMarshaler].
func (d Digest) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (d *Digest) UnmarshalText(text []byte) error {
	parsed, err := ParseDigest(string(text))
	if err != nil {
		return err
	}
	*d = parsed
	return nil
}
