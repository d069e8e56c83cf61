package prefetch

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"time"
)

// A stored profile has no present wave: that is folded into the past. It is
//
//	format     1 byte
//	instances  uvarint, the number ever recorded
//	weight     uvarint, of all instances, in 1024ths of one in the last wave
//	leaves     three uvarints each, in the order of their chunks:
//	           chunks skipped since the leaf before, weight, mean in microseconds
//	checksum   CRC-32 (IEEE) of all the above, 4 bytes, little-endian
const format = 1

var errDamaged = errors.New("the profile is damaged")

// MarshalBinary encodes the profile, chunks under the threshold included.
func (p *Profile) MarshalBinary() ([]byte, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	past, folded := p.folded()
	data := []byte{format}
	write := func(fields ...int64) {
		for _, field := range fields {
			data = binary.AppendUvarint(data, uint64(field))
		}
	}
	write(p.recorded, past)
	next := int64(0)
	folded.each(func(chunk int64, leaf tally) {
		write(chunk-next, leaf.past, leaf.mean.Microseconds())
		next = chunk + 1
	})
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
	p.recorded, p.past = field(math.MaxInt64/2), field(math.MaxUint32*one)
	for next := int64(0); len(rest) > 0; {
		chunk, weight, mean := next+field(indexLimit), field(p.past), field(timeLimit.Microseconds())
		if weight == 0 || chunk >= indexLimit {
			return nil, errDamaged
		}
		p.tree.update(chunk, func(leaf *tally) {
			*leaf = tally{past: weight, stamp: 1, mean: time.Duration(mean) * time.Microsecond}
		})
		next = chunk + 1
	}
	if !intact {
		return nil, errDamaged
	}
	return p, nil
}
