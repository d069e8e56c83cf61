package source

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/pkg/image"
)

// raw is what a raw file and a raw stream have in common. Either may turn out to be a fixed VHD, which is a raw disk
// and a footer. The checksum covers the very bytes that are handed out.
type raw struct {
	layout layout
	other  string // the kind of file that its start shows it to be, if that is no disk
	around packaging
	sum    *checksum
	offset int64  // everything before it is hashed
	footer []byte // empty unless it is a fixed VHD
}

// checksumLifts ends the refusal of a file that may be either cut or odd.
const checksumLifts = "if it was published like this, give its publisher's checksum, which lifts this refusal"

func newRaw(head []byte, sum *checksum, around packaging) raw {
	return raw{layout: readLayout(head), other: otherKind(head), around: around, sum: sum}
}

func (r *raw) granule() int { return image.SectorSize }

// diskSize returns the size of the disk in a file of that length. Makers do publish disks that end within a sector, or
// before their last partition does. Those look like cut files, so they are padded only if the file is proved complete.
func (r *raw) diskSize(length int64) (int64, error) {
	if length == 0 {
		return 0, fault(SourceEmpty, "its disk is empty")
	}
	if err := checkLimit(length); err != nil {
		return 0, err
	}
	size := (length + image.SectorSize - 1) &^ (image.SectorSize - 1)
	shortfall := r.layout.shortfall(length)
	switch {
	case r.layout.size == 0 && r.around.mayHideRest():
		return 0, fault(InvalidImage, "over %d KiB follow its gzip stream, and may be the rest of the disk; %s", maxSignature>>10, checksumLifts)
	case shortfall == "" && size == length:
		return size, nil
	case !r.layout.table && r.layout.shortfall(size) != "": // what a file system lacks is not known to be zeros
		return 0, fault(SourceTruncated, "it is truncated: %s", shortfall)
	case r.layout.name == "" && r.other != "":
		return 0, fault(UnsupportedFormat, "it is %s, not a disk image", r.other)
	case r.around.provesComplete(), r.layout.size > 0 && shortfall == "" && r.around.provesIntact():
	case shortfall != "":
		return 0, fault(SourceTruncated, "it is truncated: %s; %s", shortfall, checksumLifts)
	default:
		return 0, fault(SourceTruncated, "it is truncated or no disk image: its %d bytes are not whole sectors of %d; %s",
			length, image.SectorSize, checksumLifts)
	}
	if r.layout.size > uint64(image.MaxSize) {
		return 0, tooLarge(r.layout.size)
	}
	return max(size, int64(r.layout.size)), nil
}

func (r *raw) info() (Info, error) {
	if err := r.sum.verify(); err != nil {
		return Info{}, err
	}
	size, err := r.diskSize(r.offset)
	if err != nil {
		return Info{}, err
	}
	info := Info{Format: "raw", Size: size, Warnings: r.layout.warnings(size)}
	if size != r.offset {
		cause := "it is not whole sectors"
		if r.layout.shortfall(r.offset) != "" {
			cause = "it is shorter than its " + r.layout.name + " needs"
		}
		info.Warnings = append(info.Warnings, fmt.Sprintf("the disk was padded with zeros from %d to %d bytes, because %s", r.offset, size, cause))
	}
	if len(r.footer) > 0 {
		info.Format = "vhd"
	}
	return info, nil
}

// rawStream reads every byte once, in order. Its reader feeds the checksum.
type rawStream struct {
	raw
	reader *bufio.Reader
	ended  bool
}

func newRawStream(reader io.Reader, head []byte, sum *checksum, around packaging) *rawStream {
	return &rawStream{raw: newRaw(head, sum, around), reader: bufio.NewReader(&watched{reader: reader})}
}

// expect returns the disk's size, or its refusal, as far as an announced length tells. 0 is unknown for both.
func (r *rawStream) expect(length int64) (int64, error) {
	if length == 0 || length%image.SectorSize == image.SectorSize-1 { // which may be a short footer
		return length, nil
	}
	return r.diskSize(length)
}

func (r *rawStream) next(_ context.Context, buf []byte) (int64, func() error, error) {
	if r.ended {
		return 0, nil, errEnd
	}
	n, err := fill(r.reader, buf)
	if err != nil {
		return 0, nil, err
	}
	// Blocks are whole sectors, so a footer lies in one of them: the last.
	if _, err := r.reader.Peek(1); errors.Is(err, io.EOF) {
		r.ended = true
		tail := make([]byte, image.SectorSize)
		copy(tail[max(0, len(tail)-n):], buf[max(0, n-len(tail)):n])
		size, err := footerSize(tail, r.offset+int64(n))
		if err != nil {
			return 0, nil, err
		}
		r.footer, n = tail[len(tail)-size:], n-size
	} else if err != nil {
		return 0, nil, err
	}
	clear(buf[n:])
	offset := r.offset
	r.offset += int64(n)
	return offset, nil, checkLimit(r.offset)
}

func (r *rawStream) finish(context.Context) (Info, error) { return r.info() }

// rawFile skips the holes of a sparse file.
type rawFile struct {
	raw
	file   *os.File
	size   int64 // of the disk's bytes in the file
	padded int64 // of the disk
}

func openRawFile(file *os.File, length int64, head []byte, sum *checksum, around packaging) (*rawFile, error) {
	tail := make([]byte, min(length, image.SectorSize))
	if _, err := file.ReadAt(tail, length-int64(len(tail))); err != nil {
		return nil, err
	}
	footer, err := footerSize(tail, length)
	if err != nil {
		return nil, err
	}
	r := &rawFile{raw: newRaw(head, sum, around), file: file, size: length - int64(footer)}
	r.footer = tail[len(tail)-footer:]
	r.padded, err = r.diskSize(r.size)
	return r, err
}

func (r *rawFile) next(ctx context.Context, buf []byte) (int64, func() error, error) {
	offset := r.size
	if data := r.nextData(); data < r.size {
		offset = data - data%int64(len(buf))
	}
	if err := r.sum.addFrom(ctx, zeros{}, offset-r.offset); err != nil {
		return 0, nil, err
	}
	n := min(int64(len(buf)), r.size-offset)
	r.offset = offset + n
	if n == 0 {
		return 0, nil, errEnd
	}
	if _, err := r.file.ReadAt(buf[:n], offset); errors.Is(err, io.EOF) {
		return 0, nil, fault(SourceChanged, "it shrank while it was being read")
	} else if err != nil {
		return 0, nil, err
	}
	clear(buf[n:])
	r.sum.add(buf[:n])
	return offset, nil, nil
}

// nextData returns the first offset from r.offset on that is not known to be in a hole.
func (r *rawFile) nextData() int64 {
	data, err := r.file.Seek(r.offset, unix.SEEK_DATA)
	switch {
	case errors.Is(err, unix.ENXIO):
		return r.size
	case err != nil:
		return r.offset // the file system does not tell
	}
	return max(data, r.offset)
}

func (r *rawFile) finish(context.Context) (Info, error) {
	r.sum.add(r.footer)
	return r.info()
}

// zeros reads as an endless hole.
type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}
