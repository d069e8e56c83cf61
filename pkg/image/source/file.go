package source

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// OpenFile opens a regular file, a block device or a pipe. Raw and qcow2 images are read where they are. What needs
// unpacking or converting before it can be read goes to scratch space before OpenFile returns.
func OpenFile(ctx context.Context, path string, o Options) (*Source, error) {
	name := path
	if strings.Contains(path, "://") {
		name = redact(path)
	}
	return open(ctx, name, nil, o, func(s *Source, around packaging) error { return s.openFile(ctx, path, around) })
}

func (s *Source) openFile(ctx context.Context, path string, around packaging) error {
	// Without O_NONBLOCK, opening a named pipe waits for a writer and cannot be interrupted.
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return openFault(err)
	}
	local := &localFile{file: file}
	s.origin = local
	local.opened, err = file.Stat()
	if err != nil {
		return err
	}
	kind := local.opened.Mode().Type()
	switch {
	case kind == fs.ModeDir:
		return fault(SourceNotFound, "it is a directory, not a file")
	case kind != 0 && kind != fs.ModeNamedPipe && kind != fs.ModeDevice:
		return fault(SourceNotFound, "it is a character device, not a file, a block device or a pipe")
	}
	if err := s.useChecksumOf(path); err != nil {
		return err
	}
	if kind == fs.ModeNamedPipe {
		return s.openPipe(ctx, file, around)
	}

	head, length, err := readHead(file)
	if err != nil {
		return err
	}
	inOrder := io.NewSectionReader(file, 0, length)
	if wrapperOf(head) != nil {
		return s.openStream(ctx, inOrder, length, around)
	}
	f, err := identify(head)
	if err != nil {
		return err
	}
	if f.archive == tarArchive || f.foreign != nil && kind == fs.ModeDevice { // qemu-img is given only regular files
		return s.openStream(ctx, inOrder, length, around)
	}
	if err := f.checkUsable(around); err != nil {
		return err
	}
	s.length = length
	if f != (format{}) {
		return s.openContainer(ctx, f, file, length, around)
	}
	raw, err := openRawFile(file, length, head, s.sum, around)
	if err != nil {
		return err
	}
	s.disk = raw
	s.size.Store(raw.padded)
	return nil
}

// openContainer opens a file in a format that is not read in order.
func (s *Source) openContainer(ctx context.Context, f format, file *os.File, length int64, around packaging) (err error) {
	sum := s.sum
	s.sum = nil
	if f.qcow2 != nil {
		s.size.Store(f.qcow2.size)
		s.disk, err = openQcow2(ctx, file, length, f.qcow2, sum)
		return err
	}
	if err := sum.verifyFile(ctx, file, length); err != nil {
		return err
	}
	if f.archive != noArchive {
		return s.openIndexed(ctx, f.archive, file, length, around)
	}
	return s.openForeign(ctx, f.foreign, file, length)
}

// readHead returns the first headSize bytes of a file, or all of a shorter one, and its length.
func readHead(file *os.File) (head []byte, length int64, err error) {
	length, err = file.Seek(0, io.SeekEnd) // Stat gives no size for a block device
	if err != nil {
		return nil, 0, err
	}
	head = make([]byte, min(length, headSize))
	_, err = file.ReadAt(head, 0)
	return head, length, err
}

func openFault(err error) error {
	cause := errors.Unwrap(err) // without the path
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ENOTDIR), errors.Is(err, unix.ENAMETOOLONG):
		return fault(SourceNotFound, "%w", cause)
	case errors.Is(err, fs.ErrPermission):
		return fault(SourceDenied, "%w", cause)
	}
	return cause
}

// localFile is the origin for a file, the user's or one in scratch space.
type localFile struct {
	file   *os.File
	opened fs.FileInfo // nil for scratch space, which nobody else can reach
}

func (f *localFile) interrupt() {}

func (f *localFile) verify() (bool, error) {
	if f.opened == nil {
		return false, nil
	}
	now, err := f.file.Stat()
	if err != nil {
		return false, err
	}
	if now.Size() != f.opened.Size() || !now.ModTime().Equal(f.opened.ModTime()) {
		return false, fault(SourceChanged, "it was written while it was being read")
	}
	return false, nil
}

func (f *localFile) close() error { return f.file.Close() }
