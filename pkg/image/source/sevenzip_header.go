package source

import (
	"errors"
	"hash/crc32"
	"io"
	"math/bits"
)

// A 7z archive starts with 32 bytes, little-endian, that locate its header:
//
//	8   4  CRC-32 of the next 20 bytes      20  8  length of the header
//	12  8  its offset, from byte 32         28  4  its CRC-32
//
// The header lists the members. It is usually compressed, and what lies there then describes one packed stream: its
// place, its chain of coders, and the size that each gives. These are the tags of that description.
const (
	sevenZipStartSize = 32

	tagEnd           = 0x00
	tagPackInfo      = 0x06
	tagUnpackInfo    = 0x07
	tagSize          = 0x09
	tagCRC           = 0x0a
	tagFolder        = 0x0b
	tagUnpackSize    = 0x0c
	tagEncodedHeader = 0x17
)

// checkSevenZipHeader proves that the archive has its full length, and that its list of members is small. The library
// accepts a list that takes gigabytes of memory.
func checkSevenZipHeader(file io.ReaderAt, length int64) error {
	truncated := fault(SourceTruncated, "the 7z archive is truncated, or is one part of several: it ends before its list of members")
	if length < sevenZipStartSize {
		return truncated
	}
	start := make([]byte, sevenZipStartSize)
	if _, err := file.ReadAt(start, 0); err != nil {
		return err
	}
	place := region{le.Uint64(start[12:]), le.Uint64(start[20:])}
	switch {
	case crc32.ChecksumIEEE(start[12:]) != le.Uint32(start[8:]):
		return sevenZipFault(errors.New("its first header does not match its CRC"))
	case !place.within(length - sevenZipStartSize):
		return truncated
	case place.length == 0:
		return fault(UnsupportedFormat, "%w, and no other file", errNoDisk)
	case place.length > maxArchiveIndex:
		return indexTooLarge(sevenZipArchive)
	}
	header := make([]byte, place.length)
	if _, err := file.ReadAt(header, sevenZipStartSize+int64(place.offset)); err != nil {
		return err
	}
	if crc32.ChecksumIEEE(header) != le.Uint32(start[28:]) {
		return sevenZipFault(errors.New("its list of members does not match its CRC"))
	}
	if header[0] != tagEncodedHeader {
		return nil
	}
	size, ok := decodedHeaderSize(header[1:])
	switch {
	case !ok:
		return sevenZipFault(errors.New("its list of members is malformed"))
	case size > maxArchiveIndex:
		return indexTooLarge(sevenZipArchive)
	}
	return nil
}

// decodedHeaderSize returns the most that any coder of a compressed header gives.
func decodedHeaderSize(description []byte) (size uint64, ok bool) {
	const maxCoders, idLength, severalStreams, hasProperties = 4, 0x0f, 0x10, 0x20
	f := sevenZipFields{rest: description}
	f.expect(tagPackInfo)
	f.number() // the stream's offset
	f.expect(1, tagSize)
	f.number()
	if len(f.rest) > 0 && f.rest[0] == tagCRC {
		f.expect(tagCRC, 1)
		f.take(4)
	}
	f.expect(tagEnd, tagUnpackInfo, tagFolder, 1, 0)
	coders := f.number()
	if coders == 0 || coders > maxCoders {
		return 0, false
	}
	for range coders {
		flags := f.byte()
		f.malformed = f.malformed || flags&severalStreams != 0
		f.take(uint64(flags & idLength))
		if flags&hasProperties != 0 {
			f.take(f.number())
		}
	}
	for range 2 * (coders - 1) { // which output is which input
		f.number()
	}
	f.expect(tagUnpackSize)
	for range coders {
		size = max(size, f.number())
	}
	return size, !f.malformed
}

// sevenZipFields reads a header. After a fault it gives zeros.
type sevenZipFields struct {
	rest      []byte
	malformed bool
}

func (f *sevenZipFields) take(n uint64) []byte {
	if n > uint64(len(f.rest)) {
		f.rest, f.malformed = nil, true
		return nil
	}
	taken := f.rest[:n]
	f.rest = f.rest[n:]
	return taken
}

func (f *sevenZipFields) byte() byte {
	if taken := f.take(1); taken != nil {
		return taken[0]
	}
	return 0
}

func (f *sevenZipFields) expect(want ...byte) {
	if string(f.take(uint64(len(want)))) != string(want) {
		f.rest, f.malformed = nil, true
	}
}

// number reads a byte whose leading ones count the low bytes that follow, and whose other bits are the highest.
func (f *sevenZipFields) number() uint64 {
	first := f.byte()
	extra := bits.LeadingZeros8(^first)
	var low [8]byte
	copy(low[:], f.take(uint64(extra)))
	return le.Uint64(low[:]) | uint64(first&(0xff>>extra))<<(8*extra)
}
