package source

import (
	"fmt"
	"math/bits"

	"github.com/paceline-io/paceline/pkg/image"
)

// The header of a qcow2, big-endian. Version 2 ends at 72.
//
//	0   4  magic                       56  4  clusters in the refcount table
//	4   4  version                     60  4  snapshots
//	8   8  offset of the backing name  64  8  offset of the snapshot table
//	16  4  length of the backing name  72  8  incompatible features
//	20  4  log2 of the cluster size    80  8  compatible features
//	24  8  virtual size                88  8  autoclear features
//	32  4  encryption method           96  4  log2 of the refcount width
//	36  4  entries in the L1 table     100 4  length of the header
//	40  8  offset of the L1 table      104 1  compression type, if the header is that long
//	48  8  offset of the refcount table
const (
	qcow2Magic = "QFI\xfb"

	featureDirty           = 1 << 0
	featureCorrupt         = 1 << 1
	featureDataFile        = 1 << 2
	featureCompressionType = 1 << 3
	featureExtendedL2      = 1 << 4
	knownFeatures          = 1<<5 - 1

	compatibleLazyRefcounts = 1 << 0

	compressionZlib = 0
	compressionZstd = 1

	// These are QEMU's limits, so they refuse nothing that it can open.
	minClusterBits         = 9
	minExtendedClusterBits = 14
	maxClusterBits         = 21
	maxL1Bytes             = 32 << 20
	maxRefcountTableBytes  = 8 << 20
)

// region is a run of bytes in the file, as claimed and not yet checked against its length.
type region struct{ offset, length uint64 }

// qcow2Header is a header that was found sound and readable.
type qcow2Header struct {
	version     uint32
	clusterBits uint32
	size        int64
	features    uint64
	compression byte

	l1, refcounts, snapshots region
}

func (h *qcow2Header) clusterSize() int64 { return 1 << h.clusterBits }
func (h *qcow2Header) dirty() bool        { return h.features&featureDirty != 0 }
func (h *qcow2Header) extended() bool     { return h.features&featureExtendedL2 != 0 }

func (h *qcow2Header) l2EntrySize() int64 {
	if h.extended() {
		return 16
	}
	return 8
}

// paddedSize is the virtual size in whole clusters.
func (h *qcow2Header) paddedSize() int64 {
	return (h.size + h.clusterSize() - 1) &^ (h.clusterSize() - 1)
}

// l2Span is how many bytes of the virtual disk one L2 table maps.
func (h *qcow2Header) l2Span() int64 { return h.clusterSize() / h.l2EntrySize() * h.clusterSize() }

// l1Entries is how many the virtual size needs. The table may hold more, for the memory of snapshots.
func (h *qcow2Header) l1Entries() int64 { return (h.size-1)/h.l2Span() + 1 }

func invalidQcow2(format string, args ...any) error {
	return fault(InvalidImage, "the qcow2 is damaged: %s", fmt.Sprintf(format, args...))
}

func parseQcow2Header(head []byte) (*qcow2Header, error) {
	// The header has a cluster to itself, and tables follow.
	if len(head) <= 1<<minClusterBits {
		return nil, fault(SourceTruncated, "the qcow2 is truncated: it ends in its header, after %d bytes", len(head))
	}
	h := &qcow2Header{version: be.Uint32(head[4:]), clusterBits: be.Uint32(head[20:])}
	switch h.version {
	case 2:
	case 3:
		length := be.Uint32(head[100:])
		if length < 104 {
			return nil, invalidQcow2("its header claims to be %d bytes long", length)
		}
		if h.features = be.Uint64(head[72:]); length > 104 {
			h.compression = head[104]
		}
	default:
		return nil, fault(UnsupportedFormat, "it is a qcow2 of version %d, and only 2 and 3 are read", h.version)
	}
	if err := h.checkFeatures(head); err != nil {
		return nil, err
	}
	if err := h.readGeometry(head); err != nil {
		return nil, err
	}
	return h, nil
}

func (h *qcow2Header) checkFeatures(head []byte) error {
	switch unknown := h.features &^ knownFeatures; {
	case be.Uint64(head[8:]) != 0 && be.Uint32(head[16:]) != 0:
		return fault(ExternalFile, "the qcow2 names a backing file%s; %s", backingName(head), flatten)
	case h.features&featureDataFile != 0:
		return fault(ExternalFile, "the qcow2 keeps its content in an external data file; %s", flatten)
	case be.Uint32(head[32:]) != 0:
		return fault(UnsupportedFormat, "the qcow2 is encrypted; decrypt it with `qemu-img convert` and its secret")
	case h.features&featureCorrupt != 0:
		return fault(InvalidImage, "the qcow2 is marked corrupt; try `qemu-img check -r all FILE`")
	// With lazy refcounts, only those are out of date in a dirty image, and reading needs none.
	case h.dirty() && be.Uint64(head[80:])&compatibleLazyRefcounts == 0:
		return fault(InvalidImage, "the qcow2 is marked dirty: it is in use or was not closed; "+
			"stop its VM and run `qemu-img check -r all FILE`")
	case unknown != 0:
		return fault(UnsupportedFormat, "the qcow2 needs incompatible feature %d, which is unknown", bits.TrailingZeros64(unknown))
	case h.compression > compressionZstd:
		return fault(UnsupportedFormat, "the qcow2 has compression type %d, and only zlib and zstd are read", h.compression)
	case (h.compression != compressionZlib) != (h.features&featureCompressionType != 0):
		return invalidQcow2("its compression type and its feature bits disagree")
	}
	return nil
}

// backingName returns the name for a message, if it is in head.
func backingName(head []byte) string {
	name := region{be.Uint64(head[8:]), uint64(be.Uint32(head[16:]))}
	if !name.within(int64(len(head))) {
		return ""
	}
	return fmt.Sprintf(", %.200q", redact(string(head[name.offset:][:name.length])))
}

func (r region) within(length int64) bool {
	return r.offset <= uint64(length) && r.length <= uint64(length)-r.offset
}

func (h *qcow2Header) readGeometry(head []byte) error {
	if h.clusterBits < minClusterBits || h.clusterBits > maxClusterBits || h.extended() && h.clusterBits < minExtendedClusterBits {
		return invalidQcow2("its cluster size is 2^%d bytes", h.clusterBits)
	}
	switch size := be.Uint64(head[24:]); {
	case size == 0:
		return fault(SourceEmpty, "the qcow2 is empty: its virtual size is 0")
	case size > uint64(image.MaxSize):
		return tooLarge(size)
	case size%image.SectorSize != 0:
		return invalidQcow2("its virtual size, %d bytes, is not whole sectors", size)
	default:
		h.size = int64(size)
	}
	h.l1 = region{be.Uint64(head[40:]), 8 * uint64(be.Uint32(head[36:]))}
	h.refcounts = region{be.Uint64(head[48:]), uint64(be.Uint32(head[56:])) << h.clusterBits}
	// Each snapshot takes at least 40 bytes.
	h.snapshots = region{be.Uint64(head[64:]), 40 * uint64(be.Uint32(head[60:]))}
	switch {
	case h.l1.length > maxL1Bytes:
		return invalidQcow2("its L1 table has %d bytes, over the limit of %d", h.l1.length, maxL1Bytes)
	case h.l1.length < 8*uint64(h.l1Entries()):
		return invalidQcow2("its L1 table is too small for its virtual size")
	case h.refcounts.length > maxRefcountTableBytes:
		return invalidQcow2("its refcount table has %d bytes, over the limit of %d", h.refcounts.length, maxRefcountTableBytes)
	}
	return nil
}

// essentials returns a header of one sector that holds only what was checked and is needed for reading: no backing
// file, snapshots or extensions, and no more of the L1 table than the virtual size uses.
func (h *qcow2Header) essentials() []byte {
	sector := make([]byte, 1<<minClusterBits)
	copy(sector, qcow2Magic)
	be.PutUint32(sector[4:], 3)
	be.PutUint32(sector[20:], h.clusterBits)
	be.PutUint64(sector[24:], uint64(h.paddedSize()))
	be.PutUint32(sector[36:], uint32(h.l1Entries()))
	be.PutUint64(sector[40:], h.l1.offset)
	be.PutUint64(sector[72:], h.features&^featureDirty)
	be.PutUint32(sector[100:], 112)
	sector[104] = h.compression
	return sector
}
