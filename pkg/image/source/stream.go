package source

import (
	"bytes"
	"context"
	"io"
	"os"
	"sync/atomic"

	"github.com/paceline-io/paceline/pkg/image"
)

// openStream opens a source file that can only be read in order. A length of 0 is unknown.
func (s *Source) openStream(ctx context.Context, r io.Reader, length int64, around packaging) error {
	if err := checkLimit(length); err != nil {
		return err
	}
	s.stream, s.length = &metered{reader: r, sum: s.sum}, length
	return s.openContent(ctx, s.stream, length, around)
}

// openContent opens the source file, or a member of an archive in it. r ends cleanly only once the source file has.
func (s *Source) openContent(ctx context.Context, r io.Reader, length int64, around packaging) error {
	plain, err := s.unwrap(interruptible{r, &s.interrupted}, &around)
	if err != nil {
		return err
	}
	switch {
	case plain.wrapped:
		length = 0
	case len(plain.head) < headSize:
		length = int64(len(plain.head))
	}
	f, err := identify(plain.head)
	if err != nil {
		return err
	}
	if f.archive == tarArchive {
		return s.openArchive(ctx, newOVAMembers(newTarMembers(plain, around).next).next, around)
	}
	if err := f.checkUsable(around); err != nil {
		return err
	}
	if f == (format{}) {
		s.selfProving = len(around.streams) > 0 || around.archives > 0 || around.verified || s.sum != nil
		raw := newRawStream(plain, plain.head, s.sum, around)
		size, err := raw.expect(length)
		s.disk = raw
		s.size.Store(size)
		return err
	}

	if f.foreign != nil {
		if _, err := findQemuImg(f.foreign); err != nil {
			return err
		}
	}
	spool, err := s.scratch.create(length)
	if err != nil {
		return err
	}
	length, err = s.scratch.fill(ctx, spool, plain, func() {
		if s.stream != nil {
			s.report(s.downloaded+s.streamed(), s.downloaded+2*s.length)
		}
	})
	if err := s.spooled(spool, err); err != nil {
		return err
	}
	return s.openContainer(ctx, f, spool, length, around)
}

// spooled goes on from a scratch file once the origin has been read to its end. err is that of filling the file.
func (s *Source) spooled(file *os.File, err error) error {
	if err := s.moveTo(file, err); err != nil {
		return err
	}
	if s.stream != nil {
		s.length = max(s.length, s.streamed())
		s.downloaded, s.stream = s.downloaded+s.length, nil
	}
	sum := s.sum
	s.sum = nil
	return sum.verify()
}

// interruptible fails once the import is interrupted. Passing over a member of an archive can take minutes, and the
// holes of a sparse member are read without touching the origin.
type interruptible struct {
	io.Reader
	interrupted *atomic.Bool
}

func (f interruptible) Read(p []byte) (int, error) {
	if f.interrupted.Load() {
		return 0, context.Canceled
	}
	return f.Reader.Read(p)
}

// metered counts and hashes the bytes of a source file.
type metered struct {
	reader io.Reader
	sum    *checksum
	read   atomic.Int64
}

func (m *metered) Read(p []byte) (int, error) {
	n, err := m.reader.Read(p)
	m.sum.add(p[:n])
	m.read.Add(int64(n))
	return n, err
}

// peeked is a stream whose start is known before it is read.
type peeked struct {
	io.Reader
	head    []byte // the first headSize bytes, or all there are
	wrapped bool   // it comes out of a decompressor
}

func peek(r io.Reader) (peeked, error) {
	head := make([]byte, headSize)
	n, err := fill(r, head)
	return peeked{Reader: io.MultiReader(bytes.NewReader(head[:n]), r), head: head[:n]}, err
}

// fill reads until buf is full or r ends cleanly. io.ReadFull would not tell a clean end from a broken transfer.
func fill(r io.Reader, buf []byte) (int, error) {
	filled := 0
	for filled < len(buf) {
		n, err := r.Read(buf[filled:])
		filled += n
		if err == io.EOF {
			break
		}
		if err != nil {
			return filled, err
		}
	}
	return filled, nil
}

func checkLimit(size int64) error {
	if size > image.MaxSize {
		return tooLarge(uint64(size))
	}
	return nil
}

func tooLarge(size uint64) error {
	return fault(SourceTooLarge, "its size, %d bytes, is over the limit of %d TiB", size, image.MaxSize>>40)
}
