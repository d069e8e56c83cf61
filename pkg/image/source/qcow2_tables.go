package source

import (
	"context"
	"io"
	"math/bits"
)

// An L1 entry, and the first eight bytes of an L2 entry:
//
//	bit 0      L2 only: the cluster reads as zeros (version 3 without subclusters)
//	bits 9-55  offset in the file, a multiple of the cluster size; 0 if unallocated
//	bit 62     L2 only: compressed. Then the low 70-clusterBits bits are a byte offset, and the rest a sector count
//	bit 63     not shared with a snapshot
//
// An extended L2 entry goes on with two bitmaps of its 32 subclusters: those that are zeros, and those allocated.
const (
	entryZero       = 1 << 0
	entryOffset     = 0x00ff_ffff_ffff_fe00
	entryReserved   = 0x3f00_0000_0000_01fe
	entryCompressed = 1 << 62

	subclusters = 32
)

// qcow2Tables finds the clusters that hold data, and proves of each that it is well formed and inside the file.
// QEMU reads what lies past the end of a file as zeros, so it is here that truncation comes to light.
type qcow2Tables struct {
	*qcow2Header
	file   io.ReaderAt
	length int64

	// readLimit is the virtual offset up to which the file must have content. That is past the virtual size if the last
	// cluster is compressed, for such a cluster is always whole.
	readLimit int64

	l1Table []byte
	l2Table []byte
	loaded  uint64 // the offset that l2Table was read from
}

// checkQcow2Tables reads all tables once, and no data.
func checkQcow2Tables(ctx context.Context, file io.ReaderAt, length int64, h *qcow2Header) (*qcow2Tables, error) {
	t := &qcow2Tables{qcow2Header: h, file: file, length: length, readLimit: h.size, l2Table: make([]byte, h.clusterSize())}
	var err error
	if t.l1Table, err = t.readTable("L1 table", "an L2 table", h.l1); err != nil {
		return nil, err
	}
	// Reading needs neither refcounts nor snapshots, but a file that has lost them is not the file that was published.
	if _, err = t.readTable("refcount table", "a refcount block", h.refcounts); err != nil {
		return nil, err
	}
	if err := t.checkClusters("its snapshot table", h.snapshots); err != nil {
		return nil, err
	}
	for offset := int64(0); offset < h.size; offset += h.clusterSize() {
		if offset, err = t.nextData(ctx, offset); err != nil {
			return nil, err
		}
		if offset == h.paddedSize()-h.clusterSize() && be.Uint64(t.entriesFrom(offset))&entryCompressed != 0 {
			t.readLimit = h.paddedSize()
		}
	}
	return t, nil
}

// readTable reads a table whose entries each point at one cluster, and checks where they point.
func (t *qcow2Tables) readTable(name, target string, r region) ([]byte, error) {
	if err := t.checkClusters("its "+name, r); err != nil || r.length == 0 {
		return nil, err
	}
	table := make([]byte, r.length)
	if _, err := t.file.ReadAt(table, int64(r.offset)); err != nil {
		return nil, err
	}
	var total int64
	for at := 0; at < len(table); at += 8 {
		if offset := be.Uint64(table[at:]) & entryOffset; offset != 0 {
			if err := t.checkClusters(target, region{offset, uint64(t.clusterSize())}); err != nil {
				return nil, err
			}
			total += t.clusterSize()
		}
	}
	// This bounds the work of a walk by the length of the file.
	if total > t.length {
		return nil, invalidQcow2("the entries of its %s overlap", name)
	}
	return table, nil
}

// checkClusters checks a region that must start at a cluster other than the header's.
func (t *qcow2Tables) checkClusters(what string, r region) error {
	if r.length == 0 {
		return nil
	}
	if r.offset%uint64(t.clusterSize()) != 0 {
		return invalidQcow2("%s at offset %d is not aligned to a cluster", what, r.offset)
	}
	return t.checkBytes(what, r)
}

func (t *qcow2Tables) checkBytes(what string, r region) error {
	if r.offset < uint64(t.clusterSize()) {
		return invalidQcow2("%s overlaps the header", what)
	}
	if !r.within(t.length) {
		return fault(SourceTruncated, "the qcow2 is truncated: it has %d bytes, too few for %s at offset %d", t.length, what, r.offset)
	}
	return nil
}

// nextData returns the virtual offset of the first cluster with data from offset on, or the virtual size if there is
// none. offset is a multiple of the cluster size.
func (t *qcow2Tables) nextData(ctx context.Context, offset int64) (int64, error) {
	span := t.l2Span()
	for offset < t.size {
		end := min(offset-offset%span+span, t.size)
		table := be.Uint64(t.l1Table[offset/span*8:]) & entryOffset
		if table == 0 {
			offset = end
			continue
		}
		if err := t.load(ctx, table); err != nil {
			return 0, err
		}
		entries := t.entriesFrom(offset)
		for ; offset < end; offset, entries = offset+t.clusterSize(), entries[t.l2EntrySize():] {
			if data, err := t.hasData(entries, offset); data || err != nil {
				return offset, err
			}
		}
	}
	return t.size, nil
}

// entriesFrom returns the loaded L2 table from the entry for a virtual offset on.
func (t *qcow2Tables) entriesFrom(offset int64) []byte {
	return t.l2Table[offset%t.l2Span()/t.clusterSize()*t.l2EntrySize():]
}

func (t *qcow2Tables) load(ctx context.Context, table uint64) error {
	if table == t.loaded {
		return nil
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	t.loaded = 0
	if _, err := t.file.ReadAt(t.l2Table, int64(table)); err != nil {
		return err
	}
	t.loaded = table
	return nil
}

// hasData checks the L2 entry of the cluster at a virtual offset.
func (t *qcow2Tables) hasData(entry []byte, offset int64) (bool, error) {
	descriptor := be.Uint64(entry)
	if descriptor&entryCompressed != 0 {
		// The sector count is only an upper bound, and files do end within it. Decompressing shows whether all is there.
		return true, t.checkBytes("a compressed cluster", region{descriptor & (1<<(70-t.clusterBits) - 1), 1})
	}
	host, zero, used := descriptor&entryOffset, descriptor&entryZero != 0, t.clusterSize()
	malformed := descriptor&entryReserved != 0 || zero && (t.version == 2 || t.extended())
	if t.extended() {
		zeroed, allocated := be.Uint32(entry[8:]), be.Uint32(entry[12:])
		malformed = malformed || zeroed&allocated != 0 || allocated != 0 && host == 0
		used = int64(bits.Len32(allocated)) * t.clusterSize() / subclusters
	}
	if malformed {
		return false, invalidQcow2("the L2 entry for virtual offset %d is malformed", offset)
	}
	if host == 0 || zero || used == 0 {
		return false, nil
	}
	return true, t.checkClusters("a data cluster", region{host, uint64(min(used, t.size-offset))})
}
