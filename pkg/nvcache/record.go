package nvcache

import (
	"slices"

	"github.com/paceline-io/paceline/pkg/disk"
)

const (
	recordHeaderSize = disk.SectorSize
	// recordOverhead is the size of a header and a trailer, and so of a record without data.
	recordOverhead = 2 * recordHeaderSize
	maxRecordData  = 256 << 10
)

type recordKind uint32

const (
	kindWrite   recordKind = 1 + iota // n bytes of data follow the header
	kindZero                          // n bytes at off are zeros
	kindDiscard                       // the volume's earlier records are void
	kindEnd                           // ends a parked file
	kindRefused                       // version 1 only: ends the parked file of a volume that has lost an unknown range
	kindLoss                          // n bytes at off are lost
	kindFlushed                       // says nothing but how far the volume has been flushed
)

type recordFlags uint32

const (
	// flagFlushed says that a flush has covered what the record holds, whatever its position.
	flagFlushed recordFlags = 1 << iota
	// flagCopy marks a record that repeats older ones. Until it is synced, those are still in the log.
	flagCopy
	// flagVoid is set by recovery on a write that was cut short, and that nobody was promised.
	flagVoid
	// flagMissing is set by recovery on a write that was acknowledged, and of which the drive has nothing.
	flagMissing
	// flagReplayed is in receipts only. It says that a recovery has accepted the record, whatever its salt.
	flagReplayed
)

func flushedIf(flushed bool) recordFlags {
	if flushed {
		return flagFlushed
	}
	return 0
}

// A record is a header, the data if it is a write, and a trailer that repeats the header. So one damaged sector never
// hides whose record it is or where the next one starts. The header is laid out as
//
//	0  kind      4  see below    8  position   16 salt
//	24 durable   32 off          40 n          48 volume
//	64 version   68 flags        72 flushed    80 file     96 checksums
//
// A record of version 1 has no trailer, zeros from byte 64 on, and at byte 4 one CRC-32C of all its data.
type record struct {
	kind     recordKind
	flags    recordFlags
	position int64
	salt     uint64
	durable  int64 // how far the log had been synced when this was appended
	flushed  int64 // how far the volume had been flushed then
	off, n   int64
	volume   ID
	// file is the ID in the label of the record's file. No guest knows it, so none can imitate a trailer.
	file   ID
	groups groupSums

	version1 bool
	dataSum  uint32
}

func (r *record) dataSize() int64 {
	if r.kind == kindWrite {
		return r.n
	}
	return 0
}

func (r *record) size() int64 {
	if r.version1 {
		return recordHeaderSize + r.dataSize()
	}
	return recordOverhead + r.dataSize()
}

func (r *record) end() int64 { return r.position + r.size() }

func (r *record) trailerAt() int64 { return r.end() - recordHeaderSize }

// run returns the range that the record covers. sums are those of its data.
func (r *record) run(sums sectorSums) run {
	return run{start: r.off, end: r.off + r.n, record: r.position, data: r.position + recordHeaderSize, sums: sums}
}

// encode returns the whole record, in buffer's memory if that is large enough, and the checksums of its data.
func (r *record) encode(buffer, data []byte) ([]byte, sectorSums) {
	sums := sumSectors(data)
	r.groups = sums.groups()
	b := append(r.encodeHeader(buffer), data...)
	return append(b, b[:recordHeaderSize]...), sums
}

func (r *record) encodeHeader(buffer []byte) []byte {
	b := slices.Grow(buffer[:0], recordHeaderSize)[:recordHeaderSize]
	clear(b)
	endian.PutUint32(b[0:], uint32(r.kind))
	endian.PutUint64(b[8:], uint64(r.position))
	endian.PutUint64(b[16:], r.salt)
	endian.PutUint64(b[24:], uint64(r.durable))
	endian.PutUint64(b[32:], uint64(r.off))
	endian.PutUint64(b[40:], uint64(r.n))
	copy(b[48:], r.volume[:])
	endian.PutUint32(b[64:], formatVersion)
	endian.PutUint32(b[68:], uint32(r.flags))
	endian.PutUint64(b[72:], uint64(r.flushed))
	copy(b[80:], r.file[:])
	for i, sum := range r.groups {
		endian.PutUint32(b[96+4*i:], sum)
	}
	seal(b)
	return b
}

// decodeHeader reports whether a sector is a sound header or trailer.
func decodeHeader(b []byte) (r record, ok bool) {
	if !sealed(b) {
		return r, false
	}
	r = record{
		kind: recordKind(endian.Uint32(b[0:])), dataSum: endian.Uint32(b[4:]),
		position: int64(endian.Uint64(b[8:])), salt: endian.Uint64(b[16:]), durable: int64(endian.Uint64(b[24:])),
		off: int64(endian.Uint64(b[32:])), n: int64(endian.Uint64(b[40:])), volume: ID(b[48:]),
		version1: endian.Uint32(b[64:]) == 0, flags: recordFlags(endian.Uint32(b[68:])),
		flushed: int64(endian.Uint64(b[72:])), file: ID(b[80:]),
	}
	for i := range r.groups {
		r.groups[i] = endian.Uint32(b[96+4*i:])
	}
	return r, r.plausible()
}

func (r *record) plausible() bool {
	return r.kind >= kindWrite && r.kind <= kindFlushed && checkRange(r.off, r.n) == nil && r.dataSize() <= maxRecordData
}
