package nvcache

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"

	"github.com/paceline-io/paceline/pkg/disk"
)

// The log's file:
//
//	0      label, written once
//	4096   checkpoint
//	8192   checkpoint, second copy
//	12288  the ring of records
//
// A label, a checkpoint and a record's header each fill one sector: the fields of their struct below, packed and
// little-endian, then zeros, and in the last four bytes a CRC-32C of all before.
const (
	formatVersion = 1

	blockSize        = 4096
	ringStart        = 3 * blockSize
	recordHeaderSize = disk.SectorSize
	maxRecordData    = 256 << 10
)

var (
	logMagic    = [8]byte([]byte("PLWCACHE"))
	parkedMagic = [8]byte([]byte("PLPARKED"))
	castagnoli  = crc32.MakeTable(crc32.Castagnoli)
	endian      = binary.LittleEndian
)

// A label opens the log and every parked file.
type label struct {
	Magic   [8]byte
	Version uint32
	ID      ID        // of the cache, or of the parked volume
	StoreID [256]byte // padded with zeros
}

// A checkpoint says where the log starts. A position counts the bytes ever appended, so it is also a record's sequence
// number; position p lies at ringStart + (p-Origin) mod Ring.
type checkpoint struct {
	Sequence uint64 // the copy with the higher one counts
	Ring     int64
	Origin   int64
	Tail     int64 // replay starts here
	Durable  int64 // all before this had been synced, so a bad record there is corruption
	// Salt is random, changes at every Open, and marks the records from Durable on. It keeps out of the log both the
	// records stranded behind an earlier torn tail and a guest's data that imitates a header.
	Salt uint64
}

type recordKind uint32

const (
	kindWrite   recordKind = 1 + iota // n bytes of data follow the header
	kindZero                          // n bytes at off are zeros
	kindDiscard                       // the volume's earlier records are void
	kindEnd                           // ends a parked file
	kindLost                          // ends that of a volume which cannot be restored
)

// A record's header is laid out as
//
//	0  kind      4  CRC-32C of the data    8  position   16  salt
//	24 durable   32 off                    40 n          48  volume
type record struct {
	kind     recordKind
	dataSum  uint32
	position int64
	salt     uint64
	durable  int64 // how far the log had been synced when this was appended
	off, n   int64
	volume   ID
}

func (r record) size() int64 {
	if r.kind == kindWrite {
		return recordHeaderSize + r.n
	}
	return recordHeaderSize
}

func (r record) end() int64 { return r.position + r.size() }

// encode returns the header and the data, in buffer's memory if that is large enough.
func (r record) encode(buffer, data []byte) []byte {
	b := append(append(buffer[:0], make([]byte, recordHeaderSize)...), data...)
	endian.PutUint32(b[0:], uint32(r.kind))
	endian.PutUint32(b[4:], crc32.Checksum(b[recordHeaderSize:], castagnoli))
	endian.PutUint64(b[8:], uint64(r.position))
	endian.PutUint64(b[16:], r.salt)
	endian.PutUint64(b[24:], uint64(r.durable))
	endian.PutUint64(b[32:], uint64(r.off))
	endian.PutUint64(b[40:], uint64(r.n))
	copy(b[48:], r.volume[:])
	seal(b[:recordHeaderSize])
	return b
}

// recordReader reads records from a file or a ring.
type recordReader struct {
	readAt func(p []byte, position int64) error
	sector [recordHeaderSize]byte
	buffer []byte
}

// header returns the header at a position, if an intact one is there and was written for that position.
func (rr *recordReader) header(position int64) (r record, ok bool, err error) {
	b := rr.sector[:]
	if err := rr.readAt(b, position); err != nil || !sealed(b) {
		return r, false, err
	}
	r = record{
		kind: recordKind(endian.Uint32(b[0:])), dataSum: endian.Uint32(b[4:]),
		position: int64(endian.Uint64(b[8:])), salt: endian.Uint64(b[16:]), durable: int64(endian.Uint64(b[24:])),
		off: int64(endian.Uint64(b[32:])), n: int64(endian.Uint64(b[40:])), volume: ID(b[48:]),
	}
	ok = r.position == position && r.kind >= kindWrite && r.kind <= kindLost && checkRange(r.off, r.n) == nil &&
		r.size() <= recordHeaderSize+maxRecordData
	return r, ok, nil
}

// record is header for a whole record. The data is good until the next call.
func (rr *recordReader) record(position int64) (r record, data []byte, ok bool, err error) {
	if r, ok, err = rr.header(position); !ok || r.kind != kindWrite {
		return r, nil, ok, err
	}
	if rr.buffer == nil {
		rr.buffer = make([]byte, maxRecordData)
	}
	data = rr.buffer[:r.n]
	if err := rr.readAt(data, position+recordHeaderSize); err != nil {
		return r, nil, false, err
	}
	return r, data, crc32.Checksum(data, castagnoli) == r.dataSum, nil
}

const sealAt = disk.SectorSize - 4

func seal(sector []byte) {
	endian.PutUint32(sector[sealAt:], crc32.Checksum(sector[:sealAt], castagnoli))
}

func sealed(sector []byte) bool {
	return endian.Uint32(sector[sealAt:]) == crc32.Checksum(sector[:sealAt], castagnoli)
}

func encodeSector[T label | checkpoint](value T) []byte {
	sector := make([]byte, disk.SectorSize)
	_, _ = binary.Encode(sector, endian, value) // both are of a fixed size that fits
	seal(sector)
	return sector
}

func writeSector[T label | checkpoint](f disk.File, off int64, value T) error {
	_, err := f.WriteAt(encodeSector(value), off)
	return err
}

func readSector[T label | checkpoint](f disk.File, off int64) (value T, ok bool, err error) {
	sector := make([]byte, disk.SectorSize)
	if err := readFull(f, sector, off); err != nil {
		return value, false, err
	}
	_, err = binary.Decode(sector, endian, &value)
	return value, sealed(sector), err
}

func readLabel(f disk.File, magic [8]byte) (label, error) {
	l, ok, err := readSector[label](f, 0)
	switch {
	case err != nil:
	case l.Magic == magic && l.Version > formatVersion:
		err = fmt.Errorf("it has format version %d, and this program reads up to version %d", l.Version, formatVersion)
	case l.Magic != magic || !ok:
		err = fmt.Errorf("%w: its label is damaged", ErrCorrupt)
	}
	return l, err
}

func (l label) storeID() string { return string(bytes.TrimRight(l.StoreID[:], "\x00")) }
