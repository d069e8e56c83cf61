package source

import (
	"context"
	"errors"
	"io"
	"io/fs"

	"github.com/lima-vm/go-qcow2reader/image/qcow2"
)

// qcow2Disk reads a qcow2 through go-qcow2reader, which believes what it is given: it opens the backing file that a
// header names, allocates tables of any size claimed, and follows any entry. So it is given a file whose tables were
// all checked, behind a header that was written here.
type qcow2Disk struct {
	tables  *qcow2Tables
	content *qcow2.Qcow2
	layout  layout
	sum     *checksum // nil once verified
	offset  int64
}

func openQcow2(ctx context.Context, file io.ReaderAt, length int64, h *qcow2Header, sum *checksum) (disk, error) {
	tables, err := checkQcow2Tables(ctx, file, length, h)
	if err != nil {
		return nil, err
	}
	configureLibrary()
	content, err := qcow2.Open(reheaded{h.essentials(), file}, nil)
	if err == nil {
		err = content.Readable()
	}
	if err != nil {
		return nil, invalidQcow2("%v", err)
	}
	q := &qcow2Disk{tables: tables, content: content, sum: sum}
	// Only the layout is read from the content. Its signatures mean nothing: a guest may have written them.
	head := make([]byte, headSize)
	if err := q.read(head, 0); err != nil {
		return nil, err
	}
	q.layout = readLayout(head)
	return q, nil
}

// granule is the cluster size, since part of a compressed cluster costs as much as all of it.
func (q *qcow2Disk) granule() int { return int(q.tables.clusterSize()) }

func (q *qcow2Disk) next(ctx context.Context, buf []byte) (int64, func() error, error) {
	if err := q.sum.verifyFile(ctx, q.tables.file, q.tables.length); err != nil {
		return 0, nil, err
	}
	q.sum = nil
	data, err := q.tables.nextData(ctx, q.offset)
	if err != nil {
		return 0, nil, err
	}
	if data == q.tables.size {
		return 0, nil, errEnd
	}
	offset := data - data%int64(len(buf))
	q.offset = offset + int64(len(buf))
	return offset, func() error { return q.read(buf, offset) }, nil
}

// read fills buf from a virtual offset, with zeros past the end of the disk.
func (q *qcow2Disk) read(buf []byte, offset int64) error {
	want := int(min(int64(len(buf)), q.tables.readLimit-offset))
	// The library returns io.EOF both at the end of the disk and at the end of the file. Only the count tells which.
	n, err := q.content.ReadAt(buf[:want], offset)
	clear(buf[min(int64(want), q.tables.size-offset):])
	_, failedIO := errors.AsType[*fs.PathError](err)
	switch {
	case n == want && (err == nil || errors.Is(err, io.EOF)):
		return nil
	case failedIO:
		return err
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return fault(SourceTruncated, "the qcow2 is truncated: the cluster for virtual offset %d ends early", offset+int64(n))
	}
	return invalidQcow2("the cluster for virtual offset %d: %v", offset+int64(n), err)
}

func (q *qcow2Disk) finish(context.Context) (Info, error) {
	// The file is known to be whole, so a disk too small for its partitions was made that way, and is only warned of.
	info := Info{Format: "qcow2", Size: q.tables.size, Warnings: q.layout.warnings(q.tables.size)}
	if q.tables.dirty() {
		info.Warnings = append(info.Warnings, "the qcow2 is marked dirty: it is in use or was not closed, so it holds what "+
			"its writer last flushed, and its file systems may need a check")
	}
	return info, nil
}

// reheaded is a file with its first bytes replaced.
type reheaded struct {
	header []byte
	file   io.ReaderAt
}

func (r reheaded) ReadAt(p []byte, offset int64) (int, error) {
	n, err := r.file.ReadAt(p, offset)
	if offset >= 0 && offset < int64(len(r.header)) {
		copy(p[:n], r.header[offset:])
	}
	return n, err
}
