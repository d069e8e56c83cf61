package foreign

import (
	"bytes"
	"hash/crc32"
	"io"
	"slices"
)

// A VHDX is little-endian. Its region table locates the block table and the metadata, which starts with a table of
// items. Both tables have 64 KiB, and entries of 32 bytes that start with a GUID.
//
//	region table                         metadata table
//	0   4  "regi"                        0   8  "metadata"
//	8   4  entries                       10  2  entries
//	16     GUID, offset in 8 bytes       32     GUID, offset from the table in 4 bytes
//
// An entry of the block table has a state in its low 3 bits, and from bit 20 an offset in MiB.
const (
	vhdxRegionsAt = 192 << 10
	vhdxTableSize = 64 << 10

	vhdxHasParent     = 1 << 1
	vhdxPresent       = 6
	vhdxPartlyPresent = 7

	// The GUIDs, in the file's byte order.
	guidBlockTable    = "\x66\x77\xc2\x2d\x23\xf6\x00\x42\x9d\x64\x11\x5e\x9b\xfd\x4a\x08"
	guidMetadata      = "\x06\xa2\x7c\x8b\x90\x47\x9a\x4b\xb8\xfe\x57\x5f\x05\x0f\x88\x6e"
	guidParameters    = "\x37\x67\xa1\xca\x36\xfa\x43\x4d\xb3\xb6\x33\xf0\xaa\x44\xe7\x6b"
	guidVirtualSize   = "\x24\x42\xa5\x2f\x1b\xcd\x76\x48\xb2\x11\x5d\xbe\xd8\x3b\xf4\xb8"
	guidSectorSize    = "\x1d\xbf\x41\x81\x6f\xa9\x09\x47\xba\x47\xf2\x33\xa8\xfa\xab\x5f"
	guidParentLocator = "\x2d\x5f\xd3\xa8\x0b\xb3\x4d\x45\xab\xf7\xd3\xd8\x48\x34\xab\x0c"
)

// HasPendingLog reports whether the image is a VHDX whose log may hold changes that its tables lack. A VHDX has two
// headers of 4 KiB, each with a CRC-32C at 4, a sequence number at 8 and the GUID of its log at 48. The sound one with
// the higher number counts, and its GUID is zero once the file has been closed.
func (f *Format) HasPendingLog(r io.ReaderAt) bool {
	if f.Driver != "vhdx" {
		return false
	}
	var newest uint64
	pending := false
	for _, at := range []int64{64 << 10, 128 << 10} {
		header := make([]byte, 4<<10)
		if _, err := r.ReadAt(header, at); err != nil || !has(header, 0, "head") {
			continue // qemu-img says what is wrong
		}
		stated, sequence := le.Uint32(header[4:]), le.Uint64(header[8:])
		clear(header[4:8])
		if crc32.Checksum(header, crc32.MakeTable(crc32.Castagnoli)) == stated && sequence >= newest {
			newest, pending = sequence, !bytes.Equal(header[48:64], make([]byte, 16))
		}
	}
	return pending
}

// guidEntries returns what follows the GUID in each of the first count entries.
func guidEntries(table []byte, count uint64) map[string][]byte {
	entries := map[string][]byte{}
	for entry := range slices.Chunk(table[:32*min(count, uint64(len(table)/32))], 32) {
		entries[string(entry[:16])] = entry[16:]
	}
	return entries
}

func inspectVHDX(f file) (uint64, error) {
	table, err := f.read("its region table", vhdxRegionsAt, vhdxTableSize)
	if err != nil {
		return 0, err
	}
	regions := guidEntries(table[16:], uint64(le.Uint32(table[8:])))
	if !has(table, 0, "regi") || regions[guidBlockTable] == nil || regions[guidMetadata] == nil {
		return 0, refuse(ErrDamaged, "its region table is malformed")
	}
	size, block, err := readVHDXMetadata(f, le.Uint64(regions[guidMetadata]))
	if err != nil || size == 0 {
		return 0, err
	}

	// After each run of blocks that covers 2^23 sectors comes an entry for a bitmap.
	blocks, run := divideUp(size, block), sector<<23/block
	return size, f.table("its block table", le.Uint64(regions[guidBlockTable]), blocks+(blocks-1)/run, 8, func(i uint64, entry []byte) error {
		switch value := le.Uint64(entry); {
		case i%(run+1) == run:
		case value&7 == vhdxPartlyPresent:
			return refuse(ErrExternal, "one of its blocks is partly in a parent disk")
		case value&7 == vhdxPresent:
			return f.holds("a block", value>>20<<20, min(block, size-(i-i/(run+1))*block))
		}
		return nil
	})
}

func readVHDXMetadata(f file, at uint64) (size, block uint64, err error) {
	table, err := f.read("its metadata", at, vhdxTableSize)
	if err != nil {
		return 0, 0, err
	}
	items, values := guidEntries(table[32:], uint64(le.Uint16(table[10:]))), map[string][]byte{}
	for _, guid := range []string{guidParameters, guidVirtualSize, guidSectorSize} {
		if !has(table, 0, "metadata") || items[guid] == nil {
			return 0, 0, refuse(ErrDamaged, "its metadata is malformed")
		}
		if values[guid], err = f.read("its metadata", at+uint64(le.Uint32(items[guid])), 8); err != nil {
			return 0, 0, err
		}
	}
	size, block = le.Uint64(values[guidVirtualSize]), uint64(le.Uint32(values[guidParameters]))
	switch sectorSize := le.Uint32(values[guidSectorSize]); {
	case le.Uint32(values[guidParameters][4:])&vhdxHasParent != 0, items[guidParentLocator] != nil:
		err = refuse(ErrExternal, "it is a differencing disk, which holds only the changes to a parent")
	case sectorSize != sector:
		err = refuse(ErrUnsupported, "its sectors have %d bytes, not %d", sectorSize, sector)
	case block < 1<<20, block > 256<<20, block&(block-1) != 0:
		err = refuse(ErrDamaged, "its blocks have %d bytes", block)
	}
	return size, block, err
}
