package source

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"sync/atomic"
	"syscall"
)

// openIndexed opens the disk in a zip or a 7z. These keep their list of members at the end, so they are read from a file.
func (s *Source) openIndexed(ctx context.Context, format archiveFormat, file *os.File, length int64, around packaging) error {
	s.stream, s.length = &metered{}, length
	input := meteredFile{file, &s.stream.read, &s.interrupted}
	if format == zipArchive {
		return s.openZip(ctx, input, length, around)
	}
	members, err := newSevenZipMembers(input, length)
	if err != nil {
		return err
	}
	s.closers = append(s.closers, members.close)
	return s.openArchive(ctx, members.next, around)
}

// meteredFile counts the bytes read from a file. It fails once the import is interrupted, because passing over a member
// of a solid archive can take minutes.
type meteredFile struct {
	file        io.ReaderAt
	read        *atomic.Int64
	interrupted *atomic.Bool
}

func (m meteredFile) ReadAt(p []byte, offset int64) (int, error) {
	if m.interrupted.Load() {
		return 0, context.Canceled
	}
	n, err := m.file.ReadAt(p, offset)
	m.read.Add(int64(n))
	return n, err
}

// limitedReaderAt fails once more than a number of bytes have been asked for.
type limitedReaderAt struct {
	io.ReaderAt
	left int64
}

func (l *limitedReaderAt) ReadAt(p []byte, offset int64) (int, error) {
	l.left -= int64(len(p))
	if l.left < 0 {
		return 0, io.ErrShortBuffer
	}
	return l.ReaderAt.ReadAt(p, offset)
}

// indexedFault tells a failure of the drive from one of the archive.
func indexedFault(format archiveFormat, err error) error {
	if failure, ok := errors.AsType[*fs.PathError](err); ok && errors.Is(failure, syscall.EIO) {
		return failure
	}
	return decoderFault("the "+string(format)+" archive", err)
}

func indexTooLarge(format archiveFormat) error {
	return fault(SourceTooLarge, "the %s archive's list of members is over the limit of %d MiB", format, maxArchiveIndex>>20)
}

func encryptedArchive(format archiveFormat) error {
	return fault(UnsupportedFormat, "the %s archive is encrypted; unpack it with its password", format)
}
