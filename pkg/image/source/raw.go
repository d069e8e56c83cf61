package source

import (
	"context"
	"errors"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/pkg/image"
)

// raw is what a raw file and a raw stream have in common. Both hash the very bytes that they hand out.
type raw struct {
	layout layout
	sum    *checksum
	offset int64 // everything before it is hashed
}

func (r *raw) granule() int { return image.SectorSize }

// check decides whether a file of that size, ending in tail, is a whole raw disk. tail may be nil if it is not known.
func (r *raw) check(size int64, tail []byte) error {
	if err := checkFooter(tail); err != nil {
		return err
	}
	if shortfall := r.layout.shortfall(size); shortfall != "" {
		return fault(SourceTruncated, "it is truncated: %s", shortfall)
	}
	if size%image.SectorSize != 0 {
		return fault(SourceTruncated, "it is truncated or no disk image: it has no known signature, and its %d bytes "+
			"are not whole sectors of %d", size, image.SectorSize)
	}
	return checkLimit(size)
}

func (r *raw) info() (Info, error) {
	if err := r.sum.verify(); err != nil {
		return Info{}, err
	}
	return Info{Format: "raw", Size: r.offset, Warnings: r.layout.warnings(r.offset)}, nil
}

// rawStream reads every byte once, in order.
type rawStream struct {
	raw
	reader io.Reader
	tail   []byte // the last sector's worth of bytes so far
}

// openRawStream takes a length of 0 as unknown.
func openRawStream(reader io.Reader, length int64, head []byte, sum *checksum) (disk, error) {
	r := &rawStream{raw: raw{layout: readLayout(head), sum: sum}, reader: reader}
	if length == 0 {
		return r, nil
	}
	return r, r.check(length, nil)
}

func (r *rawStream) next(_ context.Context, buf []byte) (int64, func() error, error) {
	n, err := fill(r.reader, buf)
	if err != nil {
		return 0, nil, err
	}
	if n == 0 {
		return 0, nil, errEnd
	}
	clear(buf[n:])
	r.sum.add(buf[:n])
	r.tail = lastSector(append(r.tail, lastSector(buf[:n])...))
	offset := r.offset
	r.offset += int64(n)
	return offset, nil, checkLimit(r.offset)
}

func lastSector(p []byte) []byte { return p[max(0, len(p)-image.SectorSize):] }

func (r *rawStream) finish(context.Context) (Info, error) {
	if err := r.check(r.offset, r.tail); err != nil {
		return Info{}, err
	}
	return r.info()
}

// rawFile skips the holes of a sparse file.
type rawFile struct {
	raw
	file *os.File
	size int64
}

func openRawFile(file *os.File, size int64, head []byte, sum *checksum) (disk, error) {
	tail := make([]byte, min(size, image.SectorSize))
	if _, err := file.ReadAt(tail, size-int64(len(tail))); err != nil {
		return nil, err
	}
	r := &rawFile{raw: raw{layout: readLayout(head), sum: sum}, file: file, size: size}
	return r, r.check(size, tail)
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

func (r *rawFile) finish(context.Context) (Info, error) { return r.info() }

// zeros reads as an endless hole.
type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}
