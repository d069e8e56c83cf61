// Package slots is the stored form of the node cache: plain chunks in slots of equal size, which the agent fills and
// which the agent and the mounter read.
//
// Readers take no lock, and a slot may be reused under them. So each filling of a slot has a serial number, and:
//
//   - A writer replaces the slot's record before it touches the data.
//   - A reader copies the data first, and then reads the record. If it copied any byte of a later filling, it finds a
//     later serial number.
//   - The reader checks its own copy against the record's checksums, which finds whatever the drive, a crash or a
//     truncation did.
//
// Nothing is ever synced, since a slot that fails its check is only a miss.
package slots

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/paceline-io/paceline/internal/base/bufpool"
	"github.com/paceline-io/paceline/pkg/image"
)

// The data file holds slot n at n times the slot size. The index file is little-endian, and starts with a label:
//
//	0  8  "PLCACHE\x00"
//	8  4  format version
//	12 4  slot size
//
// A record for each slot follows. That of a free slot is zeros.
//
//	0  8  the filling's Ref
//	8  4  the chunk's length
//	12 32 its digest
//	44 4  the seed: the CRC-32C of the bytes above
//	48    for each block of the slot, its CRC-32C, started from the seed plus the block's number
const (
	magic     = "PLCACHE\x00"
	version   = 1
	labelSize = 16

	lengthAt, digestAt, seedAt, sumsAt = 8, 12, 44, 48

	blockSize = 4096
)

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

var (
	// ErrMismatch says that a slot does not hold what was asked for: it has been reused, or is damaged.
	ErrMismatch = errors.New("the slot does not hold the chunk")
	// ErrWouldBlock says that a read would have to wait for the drive.
	ErrWouldBlock = errors.New("the slot is not in memory")
)

// Ref names one filling of one slot. It is never zero, and its top bit is clear.
type Ref uint64

const (
	serialBits = 40
	// Limit bounds the number of slots.
	Limit = 1 << (63 - serialBits)
)

// NewRef returns the Ref of a slot's filling. Serial numbers count up from one, and wrap after a trillion.
func NewRef(slot int, serial uint64) Ref {
	return Ref(slot)<<serialBits | Ref(max(1, serial%(1<<serialBits)))
}

// Slot returns the slot's number.
func (r Ref) Slot() int { return int(r >> serialBits) }

// Serial returns the filling's serial number.
func (r Ref) Serial() uint64 { return uint64(r) % (1 << serialBits) }

// Chunk is what a slot holds.
type Chunk struct {
	Ref    Ref
	Length int
}

// Reader reads slots. It is safe for concurrent use, and trusts nothing in the files.
type Reader struct {
	index, data source
	slotSize    int
	mapping     *mapping // nil unless Map was called
}

// NewReader checks the label of an index file, and returns a reader of it and its data file. It does not own them.
func NewReader(index, data io.ReaderAt) (*Reader, error) {
	var label [labelSize]byte
	if _, err := index.ReadAt(label[:], 0); err != nil {
		return nil, fmt.Errorf("reading the node cache's label: %w", err)
	}
	if string(label[:8]) != magic || le.Uint32(label[8:]) != version {
		return nil, fmt.Errorf("the node cache is not of format version %d", version)
	}
	r := &Reader{index: newSource(index), data: newSource(data), slotSize: int(le.Uint32(label[12:]))}
	if err := image.CheckChunkSize(r.slotSize); err != nil {
		return nil, fmt.Errorf("the node cache's label: %w", err)
	}
	return r, nil
}

// SlotSize returns the size of the longest chunk that fits.
func (r *Reader) SlotSize() int { return r.slotSize }

func (r *Reader) recordSize() int         { return sumsAt + 4*r.slotSize/blockSize }
func (r *Reader) recordAt(slot int) int64 { return labelSize + int64(slot)*int64(r.recordSize()) }
func (r *Reader) dataAt(slot int) int64   { return int64(slot) * int64(r.slotSize) }

// Read fills p from an offset in a chunk. Without wait, it gives ErrWouldBlock where it would wait for the drive. After
// an error, p holds garbage.
func (r *Reader) Read(c Chunk, p []byte, off int, wait bool) error {
	end := off + len(p)
	if off < 0 || end > c.Length || c.Length > r.slotSize {
		return ErrMismatch
	}
	start, stop := off-off%blockSize, min(c.Length, (end+blockSize-1)/blockSize*blockSize)
	if start == off && stop == end {
		return r.readBlocks(c, p, off, wait)
	}
	blocks := bufpool.Get(stop - start)
	defer blocks.Release()
	err := r.readBlocks(c, blocks.Bytes, start, wait)
	copy(p, blocks.Bytes[off-start:])
	return err
}

// readBlocks is Read for whole blocks, of which the chunk's last may be short.
func (r *Reader) readBlocks(c Chunk, p []byte, off int, wait bool) error {
	buffer := bufpool.Get(sumsAt + 4*((off+len(p)+blockSize-1)/blockSize))
	defer buffer.Release()
	record := buffer.Bytes
	if !r.mapping.read(r, c, p, off, record) {
		if err := r.data.read(p, r.dataAt(c.Ref.Slot())+int64(off), wait); err != nil {
			return err
		}
		if err := r.index.read(record, r.recordAt(c.Ref.Slot()), wait); err != nil {
			return err
		}
	}
	if Ref(le.Uint64(record)) != c.Ref || int(le.Uint32(record[lengthAt:])) != c.Length {
		return ErrMismatch
	}
	seed := le.Uint32(record[seedAt:])
	for at := 0; at < len(p); at += blockSize {
		block := (off + at) / blockSize
		if checksum(seed, block, p[at:]) != le.Uint32(record[sumsAt+4*block:]) {
			return ErrMismatch
		}
	}
	return nil
}

// checksum returns that of the block at the start of p.
func checksum(seed uint32, block int, p []byte) uint32 {
	return crc32.Update(seed+uint32(block), castagnoli, p[:min(len(p), blockSize)])
}
