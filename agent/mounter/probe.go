package mounter

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/paceline-io/paceline/agent/nbd"
)

const (
	sectorSize = 512
	// headSize covers an MBR, a GPT header and the superblock of every listed file system.
	headSize = 4 * sectorSize
	// maxGPTEntries and gptEntrySize are those of every common partitioner.
	maxGPTEntries = 128
	gptEntrySize  = 128

	listed = "ext2, ext3, ext4, XFS or EROFS"
)

var le = binary.LittleEndian

// region is a range of a volume, in bytes.
type region struct{ offset, size int64 }

// filesystem is a file system in a volume, and the way to mount it.
type filesystem struct {
	region
	name, options string
	readOnly      bool
}

// probe finds the file system to mount: the one that fills the volume, or else the one in the largest partition that
// has any. The kernel is only ever given a type from the list, and never parses the partition table.
func probe(ctx context.Context, device nbd.Device) (filesystem, error) {
	whole := region{size: device.Size()}
	head, err := readHead(ctx, device, whole)
	if err != nil {
		return filesystem{}, err
	}
	if found, err := recognise(head, whole); found.name != "" || err != nil {
		return found, err
	}

	partitions, err := readPartitions(ctx, device, head)
	if err != nil {
		return filesystem{}, err
	}
	if len(partitions) == 0 {
		return filesystem{}, fmt.Errorf("the image has no partition, and does not hold %s; mode %s takes any image", listed, File)
	}
	slices.SortStableFunc(partitions, func(a, b region) int { return cmp.Compare(b.size, a.size) })
	for _, partition := range partitions {
		if head, err = readHead(ctx, device, partition); err != nil {
			return filesystem{}, err
		}
		if found, err := recognise(head, partition); found.name != "" || err != nil {
			return found, err
		}
	}
	return filesystem{}, fmt.Errorf("the image has a partition table, and no partition holds %s; mode %s takes any image", listed, File)
}

// readHead returns the start of a region, padded with zeros to headSize.
func readHead(ctx context.Context, device nbd.Device, r region) ([]byte, error) {
	head := make([]byte, headSize)
	if err := device.ReadAt(ctx, head[:min(headSize, r.size)], r.offset); err != nil {
		return nil, fmt.Errorf("reading the image: %w", err)
	}
	return head, nil
}

// recognise tells a file system by its superblock, and returns one without a name if it is not on the list.
//
//	XFS     at 0:     0 "XFSB"
//	EROFS   at 1024:  0 magic (4)
//	ext2-4  at 1024:  0x38 magic (2), 0x5c compatible features (4), 0xe0 the journal's inode (4)
func recognise(head []byte, r region) (filesystem, error) {
	const extHasJournal = 0x4
	super := head[1024:]
	switch {
	case string(head[:4]) == "XFSB":
		// All volumes of an image have one UUID, which XFS would take for one disk seen twice.
		return filesystem{region: r, name: "xfs", options: "nouuid"}, nil
	case le.Uint32(super) == 0xe0f5e1e2:
		return filesystem{region: r, name: "erofs", readOnly: true}, nil
	case le.Uint16(super[0x38:]) != 0xef53:
		return filesystem{}, nil
	case le.Uint32(super[0x5c:])&extHasJournal != 0 && le.Uint32(super[0xe0:]) == 0:
		// The kernel would open whichever of the node's devices the superblock names.
		return filesystem{}, errors.New("the image's ext4 file system keeps its journal on another device")
	}
	// The superblock may ask for errors=panic, which would hand the image a way to stop the node.
	return filesystem{region: r, name: "ext4", options: "errors=remount-ro,noinit_itable"}, nil
}

// readPartitions returns the partitions of a GPT, or the primary ones of an MBR, that lie within the volume.
//
//	MBR         446 four entries of 16 bytes, 510 0x55 0xaa
//	MBR entry   4 type (1; 0 unused, 0xee GPT), 8 first sector (4), 12 sectors (4)
//	GPT header  in sector 1: 0 "EFI PART", 72 first sector of the entries (8), 80 their number (4), 84 their size (4)
//	GPT entry   0 type (16; zeros unused), 32 first sector (8), 40 last sector (8)
func readPartitions(ctx context.Context, device nbd.Device, head []byte) ([]region, error) {
	if le.Uint16(head[510:]) != 0xaa55 {
		return nil, nil
	}
	sectors := uint64(device.Size() / sectorSize)
	within := func(first, count uint64) bool { return count > 0 && first < sectors && count <= sectors-first }
	var partitions []region
	add := func(used bool, first, count uint64) {
		if used && within(first, count) {
			partitions = append(partitions, region{offset: int64(first * sectorSize), size: int64(count * sectorSize)})
		}
	}

	gpt := false
	for entry := range slices.Chunk(head[446:510], 16) {
		gpt = gpt || entry[4] == 0xee
		add(entry[4] != 0, uint64(le.Uint32(entry[8:])), uint64(le.Uint32(entry[12:])))
	}
	if !gpt {
		return partitions, nil
	}

	header := head[sectorSize:]
	first := le.Uint64(header[72:])
	entries := make([]byte, min(le.Uint32(header[80:]), maxGPTEntries)*gptEntrySize)
	if string(header[:8]) != "EFI PART" || le.Uint32(header[84:]) != gptEntrySize ||
		!within(first, uint64(len(entries)+sectorSize-1)/sectorSize) {
		return nil, errors.New("the image's GPT partition table is damaged, or is not for sectors of 512 bytes")
	}
	if err := device.ReadAt(ctx, entries, int64(first*sectorSize)); err != nil {
		return nil, fmt.Errorf("reading the image's partition table: %w", err)
	}
	partitions = nil
	for entry := range slices.Chunk(entries, gptEntrySize) {
		first, last := le.Uint64(entry[32:]), le.Uint64(entry[40:])
		add([16]byte(entry) != [16]byte{}, first, last-first+1)
	}
	return partitions, nil
}
