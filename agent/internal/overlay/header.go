package overlay

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/nvcache"
)

const (
	formatVersion = 1
	maxSize       = 1 << 50
)

var (
	magic      = [8]byte([]byte("PLOVRLAY"))
	errDamaged = errors.New("the overlay is damaged")
)

// header opens the map file and speaks for the data file too. It is packed, little-endian, and written once.
type header struct {
	Magic   [8]byte
	Version uint32
	Size    int64
	// ID is random, so a volume made again under an old name never sees the old one's records in the write cache.
	ID nvcache.ID
	// CacheID names the write cache that may hold newer data than the overlay.
	CacheID  nvcache.ID
	Checksum uint32 // CRC-32C of the fields before it
}

func (h header) checksum() uint32 {
	b, _ := binary.Append(nil, binary.LittleEndian, h) // a struct of fixed size always encodes
	return crc32.Checksum(b[:len(b)-4], castagnoli)
}

func writeHeader(f disk.File, h header) error {
	h.Magic, h.Version = magic, formatVersion
	h.Checksum = h.checksum()
	return binary.Write(io.NewOffsetWriter(f, 0), binary.LittleEndian, h)
}

func readHeader(f disk.File) (h header, err error) {
	err = binary.Read(io.NewSectionReader(f, 0, disk.SectorSize), binary.LittleEndian, &h)
	switch {
	case errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF):
		err = fmt.Errorf("%w: %s is cut short", errDamaged, mapName)
	case err != nil:
	case h.Magic == magic && h.Version > formatVersion:
		err = fmt.Errorf("it has format version %d, and this program reads up to version %d", h.Version, formatVersion)
	case h.Magic != magic || h.Checksum != h.checksum():
		err = fmt.Errorf("%w: %s has a bad header", errDamaged, mapName)
	}
	return h, err
}
