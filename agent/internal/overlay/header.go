package overlay

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/paceline-io/paceline/pkg/disk"
	"github.com/paceline-io/paceline/pkg/nvcache"
)

const (
	bitmapVersion = 1
	formatVersion = 2
	maxSize       = 1 << 50

	magic = "PLOVRLAY"
	// secondHeader is the offset of the header's copy, which version 1 lacks.
	secondHeader = pageSize - disk.SectorSize
)

var headerOffsets = [...]int64{0, secondHeader}

// header opens the map file and speaks for the data file too. It is stored as the magic, its fields, and a CRC-32C of
// all that. Version 1 lacks Tree.
type header struct {
	Version uint32
	Size    int64
	// ID is random, so a volume made again under an old name never sees the old one's records in the write cache.
	ID nvcache.ID
	// CacheID names the write cache that may hold newer data than the overlay.
	CacheID nvcache.ID
	// Tree is where the nodes start: after the header's page, and after the bitmap if there is one.
	Tree int64
}

func (h header) seed() seed { return seed(crc32.Checksum(h.ID[:], castagnoli)) }

func (h header) hasBitmap() bool { return h.Tree > pageSize }

func (h header) encode() []byte {
	b := le.AppendUint64(le.AppendUint32([]byte(magic), h.Version), uint64(h.Size))
	b = append(append(b, h.ID[:]...), h.CacheID[:]...)
	if h.Version != bitmapVersion {
		b = le.AppendUint64(b, uint64(h.Tree))
	}
	return le.AppendUint32(b, crc32.Checksum(b, castagnoli))
}

func decodeHeader(b []byte) (header, error) {
	h := header{
		Version: le.Uint32(b[8:]), Size: int64(le.Uint64(b[12:])), ID: nvcache.ID(b[20:]), CacheID: nvcache.ID(b[36:]),
		Tree: int64(le.Uint64(b[52:])),
	}
	if h.Version == bitmapVersion {
		h.Tree = bitmap{size: h.Size}.end()
	}
	switch {
	case bytes.HasPrefix(b, []byte(magic)) && h.Version > formatVersion:
		return header{}, fmt.Errorf("it has format version %d, and this program reads up to version %d", h.Version, formatVersion)
	case !bytes.HasPrefix(b, h.encode()):
		return header{}, fmt.Errorf("%w: %s has a bad header", ErrDamaged, mapName)
	}
	return h, nil
}

// writeHeader writes both copies, in the present version.
func writeHeader(f disk.File, h header) error {
	h.Version = formatVersion
	for _, off := range headerOffsets {
		if _, err := f.WriteAt(h.encode(), off); err != nil {
			return err
		}
	}
	return nil
}

// readHeader returns the right one of the sound copies, and whether the other needs writing.
func readHeader(f disk.File) (h header, copiesDiffer bool, err error) {
	page := make([]byte, pageSize)
	if n, err := f.ReadAt(page, 0); n < len(page) && errors.Is(err, io.EOF) {
		return h, false, fmt.Errorf("%w: %s is cut short", ErrDamaged, mapName)
	} else if n < len(page) {
		return h, false, err
	}
	first, firstErr := decodeHeader(page)
	second, secondErr := decodeHeader(page[secondHeader:])
	switch {
	case secondErr != nil || second.Version == bitmapVersion:
		return first, first.Version == formatVersion, firstErr
	case first == second:
		return first, false, nil
	case firstErr != nil || ownsTree(f, second):
		return second, true, nil //nolint:nilerr // one sound copy is enough
	case first.Version == bitmapVersion || ownsTree(f, first):
		return first, first.Version == formatVersion, nil
	}
	return h, false, fmt.Errorf("%w: the headers of %s differ, and neither is that of its tree", ErrDamaged, mapName)
}

// ownsTree tells a file's own header from another overlay's that has landed there: the root passes only with its own seed.
func ownsTree(f disk.File, h header) bool {
	m := newSectorMap(f, h)
	root, _, err := m.readNode(m.root.nodeID)
	return err == nil && !root.incomplete
}

// mendHeader reads the header, and makes its copies agree.
func mendHeader(f disk.File) (header, error) {
	h, copiesDiffer, err := readHeader(f)
	if err != nil || !copiesDiffer {
		return h, err
	}
	if err := writeHeader(f, h); err != nil {
		return h, err
	}
	return h, f.Sync()
}
