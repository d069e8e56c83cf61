package nvcache

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"hash/crc32"

	"github.com/paceline-io/paceline/pkg/disk"
)

// The log's file:
//
//	0      label
//	4096   checkpoint
//	8192   checkpoint, second copy
//	8704   label, second copy (since version 2)
//	12288  the ring of records
//
// A label, a checkpoint and a record's header each fill one sector: their fields, packed and little-endian, then zeros,
// and in the last four bytes a CRC-32C of all before.
const (
	formatVersion = 2

	blockSize = 4096
	labelCopy = 2*blockSize + disk.SectorSize
	ringStart = 3 * blockSize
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

func (l label) storeID() string { return string(bytes.TrimRight(l.StoreID[:], "\x00")) }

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

	// These are zeros in version 1.
	Cache ID
	Boot  bootID // in which the salt was drawn
	// Closed says that the cache was closed, and so that the log ends at Durable. False says nothing.
	Closed bool
}

// belongsTo tells a checkpoint from a label or a record's header that has landed in its place, and is as well sealed.
func (c checkpoint) belongsTo(cache ID) bool {
	return (c.Cache == cache || c.Cache == ID{}) && c.Ring >= 2*MinBytes && c.Ring%blockSize == 0
}

// seal puts a checksum of all before in the last four bytes.
func seal(b []byte) {
	endian.PutUint32(b[len(b)-4:], crc32.Checksum(b[:len(b)-4], castagnoli))
}

func sealed(b []byte) bool {
	return endian.Uint32(b[len(b)-4:]) == crc32.Checksum(b[:len(b)-4], castagnoli)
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

// frontPage returns the whole of a page before the ring, from its first sector. Unlike a part, it can be written over a page
// that is unreadable.
func frontPage(off int64, first []byte, l label) []byte {
	page := make([]byte, blockSize)
	copy(page, first)
	if off == pageStart(labelCopy) {
		copy(page[labelCopy-off:], encodeSector(l))
	}
	return page
}

func readSector[T label | checkpoint](f disk.File, off int64) (value T, ok bool, err error) {
	sector := make([]byte, disk.SectorSize)
	if err := readFull(f, sector, off); err != nil {
		return value, false, err
	}
	_, err = binary.Decode(sector, endian, &value)
	return value, sealed(sector), err
}

// readLabels returns the sound copies of a file's label, of which there is at least one. The first is at offset 0.
func readLabels(f disk.File, magic [8]byte, second int64) ([]label, error) {
	var sound []label
	var refused error
	for _, off := range []int64{0, second} {
		l, ok, err := readSector[label](f, off)
		switch {
		case isRefusal(err):
			refused = err
		case err != nil:
			return nil, err
		case !ok || l.Magic != magic:
		case l.Version > formatVersion:
			return nil, fmt.Errorf("it has format version %d, and this program reads up to version %d", l.Version, formatVersion)
		default:
			sound = append(sound, l)
		}
	}
	if len(sound) == 0 {
		return nil, cmp.Or(refused, fmt.Errorf("%w: its label is damaged", ErrCorrupt))
	}
	return sound, nil
}
