package prefetch

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"time"
)

// A stored profile is
//
//	format     1 byte
//	instances  uvarint
//	leaves     three uvarints each, in the order of their chunks:
//	           chunks skipped since the leaf before, count, mean in microseconds
//	checksum   CRC-32 (IEEE) of all the above, 4 bytes, little-endian
const format = 1

var errDamaged = errors.New("the profile is damaged")

// MarshalBinary encodes the whole profile, chunks under any threshold included.
func (p *Profile) MarshalBinary() ([]byte, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	data := binary.AppendUvarint([]byte{format}, uint64(p.instances))
	next := int64(0)
	for _, leaf := range p.root.search(nil, 0, p.span, 1, 0) {
		for _, field := range [...]int64{leaf.Chunk - next, leaf.Count, leaf.Mean.Microseconds()} {
			data = binary.AppendUvarint(data, uint64(field))
		}
		next = leaf.Chunk + 1
	}
	return binary.LittleEndian.AppendUint32(data, crc32.ChecksumIEEE(data)), nil
}

// ParseProfile decodes what MarshalBinary encoded. Cursors into the encoded profile do not carry over: their
// holders get every hint again.
func ParseProfile(data []byte) (*Profile, error) {
	end := len(data) - crc32.Size
	if end < 1 {
		return nil, errDamaged
	}
	if data[0] != format {
		return nil, fmt.Errorf("the profile has format %d, and this version reads format %d", data[0], format)
	}
	if binary.LittleEndian.Uint32(data[end:]) != crc32.ChecksumIEEE(data[:end]) {
		return nil, errDamaged
	}

	rest, intact := data[1:end], true
	field := func(limit int64) int64 {
		value, n := binary.Uvarint(rest)
		if n <= 0 || value > uint64(limit) {
			rest, intact = nil, false
			return 0
		}
		rest = rest[n:]
		return int64(value)
	}
	p := NewProfile()
	p.at.Version = 1
	p.instances = field(math.MaxUint32)
	for next := int64(0); len(rest) > 0; {
		chunk, count, mean := next+field(indexLimit), field(math.MaxUint32), field(timeLimit.Microseconds())
		if count == 0 || chunk >= indexLimit {
			return nil, errDamaged
		}
		p.update(chunk, func(leaf *segment) {
			*leaf = segment{count: count, stamp: 1, mean: time.Duration(mean) * time.Microsecond}
		})
		next = chunk + 1
	}
	if !intact {
		return nil, errDamaged
	}
	return p, nil
}
