package source

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math"
	"math/bits"

	"github.com/paceline-io/paceline/pkg/image"
)

// layout is the partition table or file system at the start of a disk. A raw file has no length of its own, so this is
// all that can show it to be cut short. The zero value means that none was seen.
type layout struct {
	name string
	size uint64 // the least size of a disk that holds it; 0 if it does not say
	// table means that it is a partition table, and largeSectors that this counts in sectors of 4096 bytes.
	table, largeSectors bool
}

// shortfall describes how a disk of that size is too small for the layout, or returns "".
func (l layout) shortfall(size int64) string {
	if l.size <= uint64(size) {
		return ""
	}
	return fmt.Sprintf("its %s needs %d bytes and the disk has %d", l.name, l.size, size)
}

func (l layout) warnings(size int64) []string {
	if l.name == "" {
		return []string{"no partition table or file system was recognised, so the image may not boot or mount"}
	}
	var warnings []string
	if l.largeSectors {
		warnings = append(warnings, "its GPT is for sectors of 4096 bytes, so a guest that is given sectors of 512 will see no partitions; "+
			"use the publisher's image for 512-byte sectors, or give the guest a logical block size of 4096")
	}
	if shortfall := l.shortfall(size); shortfall != "" {
		warnings = append(warnings, shortfall)
	}
	return warnings
}

// layoutReaders are tried in order, on exactly headSize bytes. A hybrid ISO also has partition tables, a GPT disk an
// MBR, and the boot sectors of FAT and NTFS end like an MBR but have code where its table would be.
var layoutReaders = []func(head []byte) layout{
	readISO, readGPT, signed("FAT or NTFS file system", magic{54, "FAT1"}, magic{82, "FAT32   "},
		magic{3, "EXFAT   "}, magic{3, "NTFS    "}),
	readMBR, readExt, readXFS,
	signed("btrfs file system", magic{64<<10 + 64, "_BHRfS_M"}),
	signed("EROFS file system", magic{1024, "\xe2\xe1\xf5\xe0"}),
	signed("SquashFS file system", magic{0, "hsqs"}),
	signed("LUKS volume", magic{0, "LUKS\xba\xbe"}),
	signed("LVM volume", magic{512, "LABELONE"}),
}

func readLayout(head []byte) layout {
	padded := make([]byte, headSize)
	copy(padded, head)
	for _, read := range layoutReaders {
		if l := read(padded); l.name != "" {
			return l
		}
	}
	return layout{}
}

func signed(name string, magics ...magic) func([]byte) layout {
	return func(head []byte) layout {
		for _, m := range magics {
			if m.in(head) {
				return layout{name: name}
			}
		}
		return layout{}
	}
}

var (
	le = binary.LittleEndian
	be = binary.BigEndian
)

// product multiplies without wrapping round.
func product(a, b uint64) uint64 {
	if high, low := bits.Mul64(a, b); high == 0 {
		return low
	}
	return math.MaxUint64
}

// readISO reads the primary volume descriptor: the count of blocks at 80 and their size at 128.
func readISO(head []byte) layout {
	descriptor := head[32<<10:]
	if !(magic{0, "\x01CD001"}).in(descriptor) {
		return layout{}
	}
	return layout{name: "ISO 9660 file system", size: uint64(le.Uint32(descriptor[80:])) * uint64(le.Uint16(descriptor[128:]))}
}

// readGPT reads the header in sector 1: its size at 12, its CRC at 16, and at 32 the sector of its backup, the last.
func readGPT(head []byte) layout {
	for _, sector := range []int{512, 4096} {
		size := le.Uint32(head[sector+12:])
		if !(magic{sector, "EFI PART"}).in(head) || size < 92 || size > uint32(sector) {
			continue
		}
		header := bytes.Clone(head[sector:][:size])
		clear(header[16:20])
		if crc32.ChecksumIEEE(header) == le.Uint32(head[sector+16:]) {
			return layout{
				name: "GPT partition table", size: product(le.Uint64(header[32:])+1, uint64(sector)),
				table: true, largeSectors: sector != image.SectorSize,
			}
		}
	}
	return layout{}
}

// readMBR reads four entries of 16 bytes at 446: a boot flag at 0, a type at 4, the first sector at 8, a count at 12.
func readMBR(head []byte) layout {
	const protective = 0xee // stands in for a GPT, and may claim any size
	var l layout
	if !(magic{510, "\x55\xaa"}).in(head) {
		return l
	}
	for at := 446; at < 510; at += 16 {
		flag, kind, first, count := head[at], head[at+4], le.Uint32(head[at+8:]), le.Uint32(head[at+12:])
		if flag&^0x80 != 0 {
			return layout{}
		}
		if kind == 0 || count == 0 {
			continue
		}
		l.name, l.table = "MBR partition table", true
		if kind != protective {
			l.size = max(l.size, (uint64(first)+uint64(count))*image.SectorSize)
		}
	}
	return l
}

// readExt reads the superblock of ext2, ext3 and ext4. Its magic is only two bytes, so three more fields must be sane.
func readExt(head []byte) layout {
	const has64Bits = 0x80
	super := head[1024:]
	firstBlock, blockShift, revision := le.Uint32(super[0x14:]), le.Uint32(super[0x18:]), le.Uint32(super[0x4c:])
	if !(magic{0x38, "\x53\xef"}).in(super) || firstBlock > 1 || blockShift > 6 || revision > 1 {
		return layout{}
	}
	blocks := uint64(le.Uint32(super[0x04:]))
	if le.Uint32(super[0x60:])&has64Bits != 0 {
		blocks |= uint64(le.Uint32(super[0x150:])) << 32
	}
	return layout{name: "ext2/3/4 file system", size: product(blocks, 1024<<blockShift)}
}

// readXFS reads the superblock: the size of a block at 4 and their count at 8.
func readXFS(head []byte) layout {
	blockSize := be.Uint32(head[4:])
	if !(magic{0, "XFSB"}).in(head) || bits.OnesCount32(blockSize) != 1 {
		return layout{}
	}
	return layout{name: "XFS file system", size: product(be.Uint64(head[8:]), uint64(blockSize))}
}
